package agent

import (
	"context"

	"github.com/idemesh/idemesh/internal/db/housekeeping"
)

func (a *agent) addHousekeeping(context.Context) error {
	keeper := housekeeping.New(housekeeping.Options{
		Config: a.Config, Store: a.store, Serving: &a.serving, Leading: a.replicator.Leading, Logger: a.Logger, Registerer: a.registry,
	})
	a.tasks = append(a.tasks, infallible(keeper.Run))
	return nil
}
