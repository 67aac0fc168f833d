package agent

import (
	"context"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/failover"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/gateway"
	"github.com/idemesh/idemesh/internal/request/tracing"
)

// openGateway listens before the database answers: traffic that matches no route does not need it, nor does an override.
func (a *agent) openGateway(ctx context.Context, group *errgroup.Group) error {
	node, err := peer.WithCertificates(a.Config, a.certificates)
	if err != nil {
		return err
	}
	a.closers = append(a.closers, node.Close)
	book := override.NewBook(a.pool, a.Logger)
	drain := forward.New(forward.Options{Config: a.Config, Overrides: book, Node: node, Logger: a.Logger})
	if a.gateway, err = gateway.New(gateway.Options{Config: a.Config, Logger: a.Logger, Registerer: a.registry, Drain: drain}); err != nil {
		return err
	}
	a.closers = append(a.closers, a.gateway.Close)
	if a.Config.Gateway.Upstream == "" {
		return nil
	}
	listener, err := a.listen("gateway", a.Config.Listen.Gateway)
	if err != nil {
		return err
	}
	var handler http.Handler = a.gateway
	if a.Config.Tracing.Endpoint != "" {
		handler = tracing.Handler(a.tracer, a.Config.Region, handler)
	}
	context.AfterFunc(ctx, a.gateway.EndStreams)
	group.Go(func() error { return a.serve(ctx, listener, handler, a.gateway.Grace()) })
	// Peers cannot hand overrides to an agent that has not started, so it asks them.
	overrides := failover.New(failover.Options{Config: a.Config, Book: book, Node: node})
	group.Go(func() error {
		for loop.Sleep(ctx, 500*time.Millisecond) && a.notReady.Load() != nil {
			overrides.Exchange(ctx)
		}
		return nil
	})
	return nil
}

func (a *agent) addGateway(context.Context) error {
	a.admin.HandleFunc("GET /v1/route", a.gateway.ServeDecision)
	return a.gateway.Start(a.router, a.engine, &a.scopes)
}
