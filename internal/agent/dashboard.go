package agent

import (
	"context"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/dashboard"
	"github.com/idemesh/idemesh/internal/store"
)

func (a *agent) addDashboard(ctx context.Context) error {
	// With a pool of its own, no search can keep a merge or a request waiting.
	pool, err := store.Connect(ctx, a.Config.Local().Database)
	if err != nil {
		return err
	}
	a.closers = append(a.closers, pool.Close)
	d := dashboard.New(dashboard.Options{
		Config: a.Config, Version: a.Version, Node: a.node, Replicator: a.replicator,
		Queue: compensation.NewQueue(pool), Overrides: a.book, Router: a.router, Gossip: a.gossip,
	})
	d.Mount(a.admin)
	a.tasks = append(a.tasks, d.Run)
	return nil
}
