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
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/gateway"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// agent is the parts that are built from one reading of the file. See assemble.
type agent struct {
	*process
	Config   *config.Config
	Logger   *slog.Logger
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
	gateway    *gateway.Gateway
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
		process: p, Config: cfg, Logger: requestkey.SafeLogger(p.options.Logger, cfg.Gateway.Tenant.Header),
		registry: prometheus.NewRegistry(), admin: http.NewServeMux(),
	}
	a.notReady.Store(new("the agent is starting"))
	a.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), p.gate)
	a.addFlag("idemesh_build_info", "Always 1. The labels give the agent's release and region.",
		prometheus.Labels{"version": p.options.Version, "region": cfg.Region}, func() bool { return true })
	a.addFlag("idemesh_started", "0 while the agent waits for its database to be reachable and migrated, then 1.", nil, func() bool { return a.notReady.Load() == nil })
	a.addFlag("idemesh_reload_failed", "1 if the last reload of the configuration was refused.", nil, func() bool { return p.refused.Load() != nil })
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
			err := task(ctx)
			if ctx.Err() == nil {
				return err
			}
			return nil
		})
	}
	a.gate.Configure(a.Config.Requests, a.Logger)
	a.notReady.Store(nil)
	a.current.Store(a)
}

// addLoop adds a task that cannot fail.
func (a *agent) addLoop(run func(context.Context)) {
	a.tasks = append(a.tasks, func(ctx context.Context) error {
		run(ctx)
		return nil
	})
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

// addFlag adds a gauge that is 1 while isSet, and otherwise 0.
func (a *agent) addFlag(name, help string, labels prometheus.Labels, isSet func() bool) {
	a.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help, ConstLabels: labels}, func() float64 {
		if isSet() {
			return 1
		}
		return 0
	}))
}
