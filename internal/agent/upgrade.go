package agent

import (
	"context"

	"github.com/idemesh/idemesh/internal/db/formatswitch"
)

func (a *agent) addUpgrade(context.Context) error {
	a.tasks = append(a.tasks, infallible(func(ctx context.Context) { formatswitch.Run(ctx, a.Config, a.pool, a.Logger) }))
	return nil
}
