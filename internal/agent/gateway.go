package agent

import (
	"context"
	"time"

	"github.com/idemesh/idemesh/internal/request/gateway"
	"github.com/idemesh/idemesh/internal/request/tracing"
)

// gatewayGrace is how long the application's requests may delay a shutdown.
// It fits in the 30 s that Kubernetes allows.
const gatewayGrace = 25 * time.Second

func (a *agent) addGateway(context.Context) error {
	g, err := gateway.New(gateway.Options{Config: &a.Config.Gateway, Store: a.store, Router: a.router, Logger: a.Logger, Enforce: a.enforceRoute})
	if err != nil {
		return err
	}
	a.closers = append(a.closers, g.Close)
	a.admin.HandleFunc("GET /v1/route", g.ServeDecision)
	if a.Config.Gateway.Upstream == "" {
		return nil
	}
	listener, err := a.listen("gateway", a.Config.Listen.Gateway)
	if err != nil {
		return err
	}
	handler := a.scopes.WithStatus(a.Config.Requests.StatusPath, g)
	if a.Config.Tracing.Endpoint != "" {
		handler = tracing.Handler(a.tracer, a.Config.Region, handler)
	}
	a.tasks = append(a.tasks, func(ctx context.Context) error { return a.serve(ctx, listener, handler, gatewayGrace) })
	return nil
}
