package agent

import (
	"context"

	"github.com/idemesh/idemesh/internal/request/enforce"
)

// addEnforcement prepares the gateway's routes that have mode enforce.
func (a *agent) addEnforcement(ctx context.Context) error {
	metrics := enforce.NewMetrics(a.registry)
	a.admin.HandleFunc("POST /v1/keys/finish", a.scopes.ServeFinish)
	if !a.Config.Gateway.Enforces() {
		return nil
	}
	var err error
	a.engine, err = enforce.New(ctx, enforce.Options{
		Config: a.Config, Store: a.store, Router: a.router, Serving: &a.serving, Metrics: metrics, Tracer: a.tracer, Logger: a.Logger,
	})
	if err != nil {
		return err
	}
	a.closers = append(a.closers, func() { a.engine.CloseWhenStored(a.life) })
	return nil
}
