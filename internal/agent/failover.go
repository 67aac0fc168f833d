package agent

import (
	"context"

	"github.com/idemesh/idemesh/internal/mesh/failover"
)

func (a *agent) addFailover(ctx context.Context) error {
	service := failover.New(failover.Options{Config: a.Config, Store: a.store, Book: a.book, Node: a.node, Lag: a.replicator.Lag})
	// A region that was drained while it was down must know before its first request.
	service.Exchange(ctx)
	service.Mount(a.admin)
	a.tasks = append(a.tasks, infallible(service.Run))
	return nil
}
