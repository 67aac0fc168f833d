package agent

import (
	"context"

	"github.com/idemesh/idemesh/internal/override"
	"github.com/idemesh/idemesh/internal/peer"
	"github.com/idemesh/idemesh/internal/router"
)

func (a *agent) addRouting(ctx context.Context) (err error) {
	if a.node, err = peer.FromConfig(a.Config); err != nil {
		return err
	}
	a.closers = append(a.closers, a.node.Close)

	a.book = override.NewBook(a.pool, a.Logger)
	a.registry.MustRegister(a.book)
	// A drained region must know it before its first request. Run reports a failure.
	_ = a.book.Sync(ctx)

	a.router = router.New(router.Options{
		Config: a.Config, Store: a.store, Lag: a.replicator.Lag, Overrides: a.book, Node: a.node, Logger: a.Logger, Registerer: a.registry,
	})
	a.router.AnswerPeers()
	a.tasks = append(a.tasks, infallible(a.book.Run), infallible(a.router.Run))
	return nil
}

func infallible(run func(context.Context)) func(context.Context) error {
	return func(ctx context.Context) error {
		run(ctx)
		return nil
	}
}
