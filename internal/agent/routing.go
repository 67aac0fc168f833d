package agent

import (
	"context"

	"github.com/idemesh/idemesh/internal/mesh/failover"
	"github.com/idemesh/idemesh/internal/request/forward"
)

func (a *agent) addRouting(context.Context) error {
	a.registry.MustRegister(a.book)

	a.router = forward.New(forward.Options{
		Config: a.Config, Store: a.store, Lag: a.replicator.Lag, Overrides: a.book, Node: a.node, Gate: a.gate, Logger: a.Logger, Registerer: a.registry,
	})
	a.router.AnswerPeers()
	a.tasks = append(a.tasks, infallible(a.book.Run), infallible(a.router.Run))
	return nil
}

func (a *agent) addFailover(ctx context.Context) error {
	service := failover.New(failover.Options{Config: a.Config, Store: a.store, Book: a.book, Node: a.node, Lag: a.replicator.Lag})
	// A region that was drained while it was down must know before its first request.
	service.Exchange(ctx)
	service.Mount(a.admin)
	a.tasks = append(a.tasks, infallible(service.Run))
	return nil
}
