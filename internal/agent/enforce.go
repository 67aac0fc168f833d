package agent

import (
	"context"
	"net/http/httputil"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/request/enforce"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/requestkey"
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
		Config: a.Config, Store: a.store, Router: a.router, Metrics: metrics, Tracer: a.tracer, Logger: a.Logger,
	})
	if err != nil {
		return err
	}
	a.closers = append(a.closers, a.engine.Close)
	return nil
}

func (a *agent) enforceRoute(settings config.Route, upstream *httputil.ReverseProxy) (forward.Handler, error) {
	spec := requestkey.SpecOf(&a.Config.Gateway, settings)
	route, err := a.engine.Route(spec, settings.Enforcement())
	if err != nil {
		return nil, err
	}
	a.scopes.Add(spec.Scope, route)
	return route.Handler(enforce.Upstream(upstream)), nil
}
