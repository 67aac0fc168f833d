// Package idempotency makes Idempotency-Key hold for a Go service, across regions.
//
// A [Service] reads the same configuration file as the region's agent, which
// must be running for keys to replicate. [Route.Wrap] is net/http middleware:
// it runs a handler once for each key, replays its answer to retries, and
// forwards a retry to the region that knows its key while replication lags.
// [Service.Transact] and [Service.Consume] commit a key together with the
// work's own writes.
//
// A replay does not reach the wrapped handler. Authenticate and authorize
// outside the middleware, or anyone who knows a key can read its answer.
package idempotency

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/trace"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/request/admission"
	"github.com/idemesh/idemesh/internal/request/enforce"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/requestkey"
	"github.com/idemesh/idemesh/internal/request/tracing"
)

// Options describe a Service. At most one of Tenant, TenantHeader and
// SingleTenant is set; with none, the file must set gateway.tenant.
type Options struct {
	// ConfigFile is the path of the agent's configuration.
	ConfigFile string
	// Region overrides IDEMESH_REGION and the file's region.
	Region string

	// Tenant returns the tenant of an authenticated request. Its error is shown to the client, with status 400.
	// It is called more than once for a request, and must not read the body.
	Tenant func(*http.Request) (string, error)
	// TenantHeader names a header that a trusted proxy sets.
	TenantHeader string
	// SingleTenant declares that all clients may see each other's answers.
	SingleTenant bool

	// Logger is slog.Default if nil.
	Logger *slog.Logger
	// Registerer holds the metrics until Close, unless it is nil.
	Registerer prometheus.Registerer
	// TracerProvider is the global one if nil.
	TracerProvider trace.TracerProvider
}

// Service is a process's connection to its region. It is safe for concurrent use.
type Service struct {
	engine *enforce.Engine
	// tenant is nil for a single-tenant API.
	tenant     func(*http.Request) (string, error)
	tenantFrom config.Tenant
	close      func()
	// quorum says, for each table and scope that has a route, whether it takes a vote.
	quorum      map[[2]string]bool
	quorumMutex sync.Mutex
}

// Open connects to the region's database, which must have been migrated. ctx bounds only the opening.
func Open(ctx context.Context, opts Options) (_ *Service, err error) {
	if opts.ConfigFile == "" {
		return nil, errors.New("idempotency: set Options.ConfigFile to the path of the agent's configuration")
	}
	cfg, err := config.Load(opts.ConfigFile, opts.Region)
	if err != nil {
		return nil, err
	}
	tenant, err := opts.tenant(&cfg.Gateway)
	if err != nil {
		return nil, err
	}
	s := &Service{tenant: opts.Tenant, tenantFrom: tenant, quorum: map[[2]string]bool{}}
	for _, route := range cfg.Gateway.Routes {
		s.quorum[[2]string{cfg.Label(route.Table), route.KeyScope()}] = route.Enforcement().Quorum
	}
	if s.tenant == nil {
		s.tenant = requestkey.TenantOf(tenant)
	}
	pool, err := db.Connect(context.WithoutCancel(ctx), cfg.Local().Database)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			pool.Close()
		}
	}()
	logger := cmp.Or(opts.Logger, slog.Default()).With("region", cfg.Region)
	st, err := ledger.OpenStore(ctx, pool, ledger.StoreOptions{Region: cfg.Region, Tables: cfg.Mappings(), Lease: cfg.Lease})
	if err != nil {
		return nil, err
	}
	node, err := peer.FromConfig(cfg)
	if err != nil {
		return nil, err
	}
	// The agent's view of lag and overrides comes through the region's database.
	lag, overrides := replicate.NewLagWatcher(pool), override.NewBook(pool, logger)
	if err := overrides.Sync(ctx); err != nil {
		return nil, err
	}
	// The caller's Registerer gets all metrics as one collector, so that Close can take them back.
	metrics, gate := prometheus.NewRegistry(), admission.New(cfg.Requests, logger)
	metrics.MustRegister(gate)
	router := forward.New(forward.Options{
		Config: cfg, Store: st, Gate: gate, Lag: lag.Lag, Overrides: overrides, Node: node, Logger: logger, Registerer: metrics, Embedded: true,
	})
	tracer := cmp.Or(opts.TracerProvider, otel.GetTracerProvider()).Tracer(tracing.Scope)
	s.engine, err = enforce.New(ctx, enforce.Options{
		Config: cfg, Store: st, Router: router, Serving: &claim.Serving{}, Metrics: enforce.NewMetrics(metrics), Tracer: tracer, Logger: logger,
	})
	if err != nil {
		return nil, err
	}
	// Of several tables, some may be another service's.
	if len(cfg.Mappings()) == 1 {
		if err := s.engine.Use(cfg.Label("")); err != nil {
			s.engine.Close()
			return nil, err
		}
	}
	registerer := cmp.Or[prometheus.Registerer](opts.Registerer, prometheus.NewRegistry())
	if err := registerer.Register(metrics); err != nil {
		s.engine.Close()
		return nil, fmt.Errorf("idempotency: each open Service needs an Options.Registerer of its own: %w", err)
	}

	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	var tasks sync.WaitGroup
	for _, run := range []func(context.Context){router.Run, lag.Run, overrides.Run} {
		tasks.Go(func() { run(running) })
	}
	s.close = sync.OnceFunc(func() {
		s.engine.Close()
		stop()
		tasks.Wait()
		registerer.Unregister(metrics)
		node.Close()
		pool.Close()
	})
	return s, nil
}

// Close ends the service. Shut the HTTP server down first: a handler that is
// still running cannot store its outcome, and its key will be in doubt.
func (s *Service) Close() { s.close() }

// tenant returns what Options say of tenants, or else what the file says.
func (o Options) tenant(file *config.Gateway) (config.Tenant, error) {
	given := config.Tenant{Header: o.TenantHeader, Single: o.SingleTenant}
	switch {
	case o.Tenant != nil && given == config.Tenant{}:
		return given, nil
	case o.Tenant == nil && given == config.Tenant{}:
		given = file.Tenant
		switch {
		case file.Auth.URL != "" && given.Credential == "":
			return given, errors.New("idempotency: the middleware does not call gateway.auth: authenticate outside it, and set Options.Tenant")
		case given.Header != "" && !file.TrustedProxy:
			return given, errors.New("idempotency: any client could name another's tenant in gateway.tenant.header: authenticate outside the middleware, " +
				"and set Options.Tenant; or set gateway.trusted_proxy: true, if a proxy in front overwrites that header")
		case given.Single && !file.TrustedProxy:
			return given, errors.New("idempotency: with gateway.tenant.single any caller could get another's answer: set Options.Tenant; " +
				"or, if all callers are one party, Options.SingleTenant")
		}
	}
	if o.Tenant != nil || given.Validate() != nil {
		return given, errors.New("idempotency: say whose keys are whose: set exactly one of Options.Tenant, TenantHeader and SingleTenant")
	}
	if err := given.CheckStored(); err != nil {
		return given, fmt.Errorf("idempotency: %w", err)
	}
	return given, nil
}

// keySpec takes the key's header and columns from the file, so that they are the gateway's too.
func (s *Service) keySpec(route config.Route) requestkey.Spec {
	spec := requestkey.SpecOf(s.engine.Config, route)
	spec.Tenant, spec.TenantFrom = s.tenant, s.tenantFrom
	return spec
}
