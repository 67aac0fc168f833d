package agent

import (
	"context"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/compensation/accounts"
	"github.com/idemesh/idemesh/internal/compensation/delivery"
	"github.com/idemesh/idemesh/internal/compensation/settle"
	"github.com/idemesh/idemesh/internal/db/lockwait"
)

func (a *agent) addDelivery(ctx context.Context) error {
	pool, err := a.connect(ctx)
	if err != nil {
		return err
	}
	service, err := delivery.New(delivery.Options{
		Region: a.Config.Region, Settings: a.Config.Compensation, Pool: pool, Store: a.store,
		Leading: a.replicator.Leading, Logger: a.Logger, Registerer: a.registry,
	})
	if err != nil {
		return err
	}
	compensation.NewQueue(pool).Mount(a.admin)
	accounts.Serve(a.node, pool)
	waits := lockwait.New(pool)
	a.registry.MustRegister(waits)
	a.tasks = append(a.tasks, service.Run, waits.Run)
	return nil
}

func (a *agent) addProvider(ctx context.Context) error {
	if a.Config.Compensation.Provider.URL == "" {
		return nil
	}
	pool, err := a.connect(ctx)
	if err != nil {
		return err
	}
	service, err := settle.New(settle.Options{Config: a.Config, Pool: pool, Store: a.store, Leading: a.replicator.Leading, Logger: a.Logger, Registerer: a.registry})
	if err == nil {
		a.tasks = append(a.tasks, infallible(service.Run))
	}
	return err
}
