// Package agent assembles one region from its parts and runs them together.
package agent

import (
	"context"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/regionstatus"
	"github.com/idemesh/idemesh/internal/request/enforce"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/gateway"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// agent is the parts that are built from one reading of the file. Each has a file with an add method, listed in assemble.
type agent struct {
	*process
	Config   *config.Config
	Logger   *slog.Logger
	Version  string
	registry *prometheus.Registry
	// databaseDown is whether the last failure to start was an outage of the database.
	databaseDown atomic.Bool
	// notReady says why the agent is still starting, and is nil once it has.
	// Until then only assemble may touch the fields below.
	notReady atomic.Pointer[string]

	store      *ledger.Store
	replicator *replicate.Replicator
	node       *peer.Node
	router     *forward.Router
	engine     *enforce.Engine
	gateway    *gateway.Gateway
	scopes     enforce.Scopes
	reports    *regionstatus.Source
	keys       *keyCheck

	agentHandler, gatewayHandler http.Handler
	askForOverrides              func(context.Context) error
	// requests is read-locked by each request that needs the parts.
	requests sync.RWMutex
	// admin is served on listen.agent, to administrators.
	admin *http.ServeMux
	// tasks run until their context ends. One that fails stops the agent.
	tasks   []func(context.Context) error
	stop    context.CancelFunc
	running sync.WaitGroup
	// closers run last, in reverse order, even if the tasks never started.
	closers []func()
}

// newAgent builds what needs no database. The agent must be closed, even after an error.
func (p *process) newAgent(cfg *config.Config) (*agent, error) {
	a := &agent{
		process: p, Config: cfg, Logger: requestkey.SafeLogger(p.options.Logger, cfg.Gateway.Tenant.Header), Version: p.options.Version,
		registry: prometheus.NewRegistry(), admin: http.NewServeMux(),
	}
	a.notReady.Store(new("the agent is starting"))
	a.registerProcessMetrics()
	a.registry.MustRegister(p.gate)
	a.agentHandler = a.handler()
	return a, a.openGateway()
}

// start runs the tasks of an assembled agent, and gives it the new requests.
func (a *agent) start() {
	var ctx context.Context
	ctx, a.stop = context.WithCancel(a.life)
	for _, task := range a.tasks {
		a.running.Add(1)
		a.group.Go(func() error {
			defer a.running.Done()
			if err := task(ctx); ctx.Err() == nil {
				return err
			}
			return nil
		})
	}
	a.gate.Configure(a.Config.Requests, a.Logger)
	a.notReady.Store(nil)
	a.current.Store(a)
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
	a.keys.record(ctx) // Only now, so that a file that is refused leaves nothing behind.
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
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "idemesh_reload_failed",
			Help: "1 if the last reload of the configuration was refused.",
		}, func() float64 {
			if a.refused.Load() != nil {
				return 1
			}
			return 0
		}),
	)
}
