// Package agent assembles one region from its parts and runs them together.
package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/regionstatus"
	"github.com/idemesh/idemesh/internal/request/enforce"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/gateway"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// Options describe an agent.
type Options struct {
	Config  *config.Config
	Logger  *slog.Logger
	Version string
}

// agent is what the parts share. Each has a file with an add method, listed in assemble.
type agent struct {
	Options
	registry     *prometheus.Registry
	pool         *pgxpool.Pool
	certificates *peer.Certificates
	serving      claim.Serving
	// notReady says why the agent is still starting, and is nil once it has.
	// Until then only assemble may touch the fields below.
	notReady atomic.Pointer[string]

	store      *ledger.Store
	replicator *replicate.Replicator
	node       *peer.Node
	book       *override.Book
	router     *forward.Router
	tracer     trace.Tracer
	engine     *enforce.Engine
	gateway    *gateway.Gateway
	scopes     enforce.Scopes
	reports    *regionstatus.Source

	// admin is served on listen.agent, to administrators.
	admin *http.ServeMux
	// tasks run until their context ends. One that fails stops the agent.
	tasks []func(context.Context) error
	// closers run last, in reverse order, even if the tasks never started.
	closers []func()
}

// Run serves a region until ctx ends, and returns nil once all has stopped.
// While its database is down or not migrated, it waits and says why.
func Run(ctx context.Context, options Options) error {
	options.Logger = requestkey.SafeLogger(options.Logger, options.Config.Gateway.Tenant.Header)
	a := &agent{Options: options, registry: prometheus.NewRegistry(), admin: http.NewServeMux()}
	a.certificates = peer.NewCertificates(a.Config.TLS, a.Logger)
	defer a.close()
	a.notReady.Store(new("the agent is starting"))
	a.registerProcessMetrics()

	var err error
	if a.pool, err = a.connect(ctx); err != nil {
		return err
	}
	listener, err := a.listen("agent", a.Config.Listen.Agent)
	if err != nil {
		return err
	}
	a.Logger.Info("agent starting", "version", a.Version, "listen", listener.Addr().String(), "peers", a.Config.Peers())

	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return a.serve(running, listener, a.handler(), adminGrace) })
	group.Go(func() error {
		if err := a.addTracing(running); err != nil {
			return err
		}
		if err := a.openGateway(running, group); err != nil {
			return err
		}
		if err := a.assemble(running); err != nil {
			return err
		}
		for _, task := range a.tasks {
			group.Go(func() error { return task(running) })
		}
		a.notReady.Store(nil)
		a.Logger.Info("agent ready")
		return nil
	})
	if err := group.Wait(); err != nil && (ctx.Err() == nil || !errors.Is(err, ctx.Err())) {
		return err
	}
	a.Logger.Info("agent stopped")
	return nil
}

// assemble builds the parts. Each may use those before it.
func (a *agent) assemble(ctx context.Context) error {
	for _, add := range []func(context.Context) error{
		a.addStore,
		a.addReplication,
		a.addVerification,
		a.addRouting,
		a.addKeyCheck,
		a.addFailover,
		a.addStatus,
		a.addGossip,
		a.addQuorum,
		a.addEnforcement,
		a.addGateway,
		a.addHousekeeping,
		a.addDelivery,
		a.addCommands,
		a.addProvider,
		a.addDashboard,
	} {
		if err := add(ctx); err != nil {
			return err
		}
	}
	return nil
}

// infallible makes a task of what cannot fail.
func infallible(run func(context.Context)) func(context.Context) error {
	return func(ctx context.Context) error {
		run(ctx)
		return nil
	}
}

// connect opens a pool to this region's database, which is closed with the agent.
func (a *agent) connect(ctx context.Context) (*pgxpool.Pool, error) {
	pool, err := db.Connect(ctx, a.Config.Local().Database)
	if err != nil {
		return nil, err
	}
	a.closers = append(a.closers, pool.Close)
	return pool, nil
}

// listen binds one of the addresses under `listen`, with TLS if there is a certificate.
func (a *agent) listen(setting, addr string) (net.Listener, error) {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address in listen.%s", err, setting)
	}
	a.closers = append(a.closers, func() { _ = listener.Close() })
	return a.certificates.Listen(listener)
}

func (a *agent) close() {
	for _, closer := range slices.Backward(a.closers) {
		closer()
	}
}

func (a *agent) registerProcessMetrics() {
	a.registry.MustRegister(
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name:        "idemesh_build_info",
			Help:        "Always 1. The labels give the agent's release and region.",
			ConstLabels: prometheus.Labels{"version": a.Version, "region": a.Config.Region},
		}, func() float64 { return 1 }),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "idemesh_started",
			Help: "0 while the agent waits for its database to be reachable and migrated, then 1.",
		}, func() float64 {
			if a.notReady.Load() != nil {
				return 0
			}
			return 1
		}),
	)
}
