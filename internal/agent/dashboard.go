package agent

import (
	"context"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/dashboard"
)

func (a *agent) addDashboard(ctx context.Context) error {
	// With a pool of its own, no search can keep a merge or a request waiting.
	pool, err := a.connect(ctx)
	if err != nil {
		return err
	}
	d := dashboard.New(dashboard.Options{Source: a.reports, Node: a.node, Pool: pool, Queue: compensation.NewQueue(pool)})
	d.Mount(a.admin)
	a.tasks = append(a.tasks, d.Run)
	return nil
}
