// Package requesttest runs the request path of one or more regions for tests: a
// real database, router, engine and gateway each, but no agent and no replication.
package requesttest

import (
	"context"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/trace/noop"
	"go.yaml.in/yaml/v4"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/request/admission"
	"github.com/idemesh/idemesh/internal/request/enforce"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/gateway"
	"github.com/idemesh/idemesh/internal/request/requestkey"
	"github.com/idemesh/idemesh/internal/sandbox/ledgertest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/migrations"
)

// Region is one region's request path.
type Region struct {
	Config  *config.Config
	DB      *pgtest.DB
	Store   *ledger.Store
	Gateway *gateway.Gateway
	// Lag is that of every peer. It starts at zero.
	Lag atomic.Int64
	// PeerCalls counts the calls that the region has had from its peers.
	PeerCalls atomic.Int64
	// Logger and Registry receive what the region logs and counts.
	Logger   *slog.Logger
	Registry *prometheus.Registry

	t            testing.TB
	front, agent *httptest.Server
	logFile      string
}

// Start returns regions a, b and so on. configure must set the gateway's upstream and routes.
func Start(t testing.TB, count int, configure func(*config.Config)) []*Region {
	t.Helper()
	regions, addresses := make([]*Region, count), map[string]config.Region{}
	for i := range regions {
		r := &Region{Config: config.Default(), DB: pgtest.New(t), Registry: prometheus.NewRegistry(), t: t, front: NewServer(t, nil), agent: NewServer(t, nil)}
		r.Config.Region, regions[i] = string(rune('a'+i)), r
		addresses[r.Config.Region] = config.Region{Agent: "http://" + r.agent.Listener.Addr().String(), Gateway: r.GatewayURL()}
	}
	for _, r := range regions {
		c := r.Config
		c.Secret, c.Regions = strings.Repeat("s", 32), maps.Clone(addresses)
		own := c.Local()
		own.Database = r.DB.URL(pgtest.Agent)
		c.Regions[c.Region] = own
		c.Gateway.Tenant.Header, c.Gateway.TrustedProxy = TenantHeader, true
		c.Lease, c.Requests.Wait, c.Routing.LookupTimeout, c.Routing.RecoverAfter = time.Hour, 20*time.Millisecond, wait.Patience, 0
		configure(c)
		must(t, c.Validate())
		r.start()
	}
	return regions
}

func (r *Region) start() {
	t, c, ctx := r.t, r.Config, r.t.Context()
	r.logFile = filepath.Join(t.TempDir(), "log")
	log, err := os.Create(r.logFile)
	must(t, err)
	t.Cleanup(func() { _ = log.Close() })
	r.Logger = slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	logger := requestkey.SafeLogger(r.Logger, c.Gateway.Tenant.Header)

	must(t, migrations.Run(ctx, migrations.Options{URL: r.DB.URL(pgtest.Owner), AgentRole: pgtest.Agent, AgentURL: c.Local().Database, Region: c.Region, Peers: c.Peers(), Tables: c.Mappings()}))
	pool, err := db.Connect(context.WithoutCancel(ctx), c.Local().Database)
	must(t, err)
	t.Cleanup(pool.Close)
	r.Store, err = ledger.OpenStore(ctx, pool, ledger.StoreOptions{Region: c.Region, Tables: c.Mappings(), Lease: c.Lease})
	must(t, err)
	ledgertest.Lead(t, ledger.Options{URL: c.Local().Database, Region: c.Region, Lease: c.Lease, Logger: logger})
	node, err := peer.FromConfig(c)
	must(t, err)
	gate := admission.New(c.Requests, logger)
	r.Registry.MustRegister(gate)
	router := forward.New(forward.Options{
		Config: c, Store: r.Store, Overrides: override.NewBook(pool, logger), Node: node, Gate: gate, Logger: logger, Registerer: r.Registry,
		Lag: func(string) (time.Duration, bool) { return time.Duration(r.Lag.Load()), true },
	})
	router.AnswerPeers()
	var engine *enforce.Engine
	if c.Gateway.Enforces() {
		engine, err = enforce.New(ctx, enforce.Options{Config: c, Store: r.Store, Router: router, Serving: &claim.Serving{}, Metrics: enforce.NewMetrics(r.Registry), Tracer: noop.Tracer{}, Logger: logger})
		must(t, err)
		t.Cleanup(engine.Close)
	}
	r.Gateway, err = gateway.New(gateway.Options{Config: c, Gate: gate, Logger: logger, Registerer: r.Registry})
	must(t, err)
	must(t, r.Gateway.Start(router, engine, &enforce.Scopes{}))

	r.front.Config.Handler = r.Gateway
	r.agent.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, call *http.Request) {
		r.PeerCalls.Add(1)
		node.ServeHTTP(w, call)
	})
	r.front.Start()
	r.agent.Start()
	t.Cleanup(r.front.Close) // Before the engine closes.
}

// NewServer returns a quiet server that has its address but is not started. It also speaks HTTP/2 without TLS.
func NewServer(t testing.TB, handler http.Handler) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.Config.ErrorLog, server.Config.Protocols = slog.NewLogLogger(slog.DiscardHandler, 0), new(http.Protocols)
	server.Config.Protocols.SetHTTP1(true)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	t.Cleanup(server.Close)
	return server
}

// Serve is NewServer, started.
func Serve(t testing.TB, handler http.Handler) *httptest.Server {
	server := NewServer(t, handler)
	server.Start()
	return server
}

// GatewayURL returns where the gateway listens.
func (r *Region) GatewayURL() string { return "http://" + r.front.Listener.Addr().String() }

// ConfigFile writes Config to a file and returns its path.
func (r *Region) ConfigFile() string {
	text, err := yaml.Marshal(r.Config)
	must(r.t, err)
	path := filepath.Join(r.t.TempDir(), "idemesh.yaml")
	must(r.t, os.WriteFile(path, text, 0o600))
	return path
}

// Log returns all that has been logged, at every level.
func (r *Region) Log() string {
	log, err := os.ReadFile(r.logFile)
	must(r.t, err)
	return string(log)
}

// Metric returns a series as /metrics spells it, such as `name{peer="b"}`.
func (r *Region) Metric(series string) float64 { return Metric(r.t, r.Registry, series) }

// Metric is Region.Metric for any registry.
func Metric(t testing.TB, registry *prometheus.Registry, series string) float64 {
	t.Helper()
	page := httptest.NewRecorder()
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/", nil))
	_, rest, _ := strings.Cut(page.Body.String(), "\n"+series+" ")
	line, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(line, 64)
	must(t, err)
	return value
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
