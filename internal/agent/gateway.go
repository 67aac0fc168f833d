package agent

import (
	"context"
	"time"

	"github.com/idemesh/idemesh/internal/gateway"
)

// gatewayGrace is how long the application's requests may delay a shutdown.
// It fits in the 30 s that Kubernetes allows.
const gatewayGrace = 25 * time.Second

func (a *agent) addGateway(context.Context) error {
	g, err := gateway.New(gateway.Options{Config: &a.Config.Gateway, Store: a.store, Router: a.router, Logger: a.Logger})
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
	a.tasks = append(a.tasks, func(ctx context.Context) error { return a.serve(ctx, listener, g, gatewayGrace) })
	return nil
}
