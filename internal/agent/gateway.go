package agent

import (
	"context"
	"time"

	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/failover"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/gateway"
	"github.com/idemesh/idemesh/internal/request/tracing"
)

// openGateway works before the database answers: traffic that matches no route does not need it, nor does an override.
func (a *agent) openGateway() error {
	node, err := peer.WithCertificates(a.Config, a.certificates)
	if err != nil {
		return err
	}
	a.closers = append(a.closers, node.Close)
	drain := forward.New(forward.Options{Config: a.Config, Overrides: a.book, Node: node, Logger: a.Logger})
	if a.gateway, err = gateway.New(gateway.Options{Config: a.Config, Gate: a.gate, Logger: a.Logger, Registerer: a.registry, Drain: drain}); err != nil {
		return err
	}
	a.closers = append(a.closers, a.gateway.Close)
	a.gatewayHandler = a.gateway
	if a.Config.Tracing.Endpoint != "" {
		a.gatewayHandler = tracing.Handler(a.tracer, a.Config.Region, a.gateway)
	}
	context.AfterFunc(a.life, a.gateway.EndStreams)
	// Peers cannot hand overrides to an agent that has not started, so it asks them.
	overrides := failover.New(failover.Options{Config: a.Config, Book: a.book, Node: node})
	a.askForOverrides = func(ctx context.Context) error {
		for loop.Sleep(ctx, 500*time.Millisecond) && a.notReady.Load() != nil {
			overrides.Exchange(ctx)
		}
		return nil
	}
	return nil
}
