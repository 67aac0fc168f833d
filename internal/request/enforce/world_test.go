package enforce_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

type (
	request = requesttest.Request
	answer  = requesttest.Answer
	script  = requesttest.Script
)

// door is a way in to the application.
type door string

const (
	gateway    door = "gateway"
	middleware door = "middleware"
)

// routes serve as the gateway's, and are the model for the middleware's.
var routes = []config.Route{
	{Match: "/pay/", Scope: "pay", Mode: config.ModeEnforce},
	{Match: "/strict/", Scope: "strict", Mode: config.ModeEnforce, RequireKey: true, ReleaseOn: []int{503}},
	{Match: "/rerun/", Scope: "rerun", Mode: config.ModeEnforce, Rerun: true},
	{Match: "/hasty/", Scope: "hasty", Mode: config.ModeEnforce, Timeout: 200 * time.Millisecond},
	{Match: "/brief/", Scope: "brief", Mode: config.ModeEnforce, TTL: 50 * time.Millisecond},
	{Match: "/json/", Scope: "json", Mode: config.ModeEnforce, RequireKey: true, Key: config.KeySource{JSON: "payment.key"}},
	{Match: "/form/", Scope: "form", Mode: config.ModeEnforce, Key: config.KeySource{Form: "token"}},
	{Match: "/header/", Scope: "header", Mode: config.ModeEnforce, Key: config.KeySource{Header: "Request-Id"}},
}

// world is one region with an application behind one kind of door.
type world struct {
	A        region
	door     door
	app      *requesttest.Application
	address  string
	upstream *httptest.Server
	registry *prometheus.Registry
}

// region sends requests to the world's door.
type region struct {
	*requesttest.Region
	url string
}

func (r region) GatewayURL() string { return r.url }

// throughBoth runs test in a world of each kind. configure may be nil.
func throughBoth(t *testing.T, configure func(*config.Config), test func(*testing.T, *world)) {
	t.Parallel()
	for _, d := range []door{gateway, middleware} {
		t.Run(string(d), func(t *testing.T) {
			t.Parallel()
			test(t, start(t, d, configure))
		})
	}
}

func start(t *testing.T, d door, configure func(*config.Config)) *world {
	reserved, err := loopback.ReservePort()
	must(t, err)
	t.Cleanup(reserved.Release)
	w := &world{door: d, app: requesttest.NewApplication(), address: reserved.Addr()}
	w.serve(t)
	r := requesttest.Start(t, 1, func(c *config.Config) {
		if c.Gateway.Upstream, c.Gateway.Routes = w.upstream.URL, routes; configure != nil {
			configure(c)
		}
	})[0]
	w.A, w.registry = region{r, r.GatewayURL()}, r.Registry
	if d == gateway {
		return w
	}

	w.registry = prometheus.NewRegistry()
	service, err := idempotency.Open(t.Context(), idempotency.Options{ConfigFile: r.ConfigFile(), Logger: r.Logger, Registerer: w.registry})
	must(t, err)
	t.Cleanup(service.Close)
	mux := http.NewServeMux()
	for _, r := range routes {
		route, err := service.Route(idempotency.RouteOptions{
			Scope: r.Scope, RequireKey: r.RequireKey, TTL: r.TTL, Timeout: r.Timeout, Rerun: r.Rerun, ReleaseOn: r.ReleaseOn, Key: idempotency.KeySource(r.Key),
		})
		must(t, err)
		if mux.Handle(r.Match, route.Wrap(w.app)); r.Scope == "pay" {
			mux.Handle("GET "+requesttest.StatusPath, route.StatusHandler())
		}
	}
	w.A.url = requesttest.Serve(t, mux).URL
	return w
}

// serve starts the gateway's upstream, at the same address each time.
func (w *world) serve(t *testing.T) {
	listener, err := loopback.Listen(w.address)
	must(t, err)
	w.upstream = requesttest.NewServer(t, w.app)
	must(t, w.upstream.Listener.Close())
	w.upstream.Listener = listener
	w.upstream.Start()
}

func (w *world) metric(t *testing.T, series string) float64 {
	return requesttest.Metric(t, w.registry, series)
}

// state is the state of a key's row, or "".
func (w *world) state(key string) string {
	return strings.Join(pgtest.Column[string](w.A.DB, "SELECT state FROM idempotency_keys WHERE key = $1", key), ",")
}

// items lists a key's compensations, as "in_doubt held timeout".
func (w *world) items(key string) string {
	return strings.Join(pgtest.Column[string](w.A.DB, "SELECT concat_ws(' ', kind, state, reason) FROM idemesh.compensations WHERE key->>'key' = $1", key), ",")
}

func (w *world) awaitItems(t *testing.T, key, want string) {
	t.Helper()
	wait.Equal(t, "the items of "+key, want, func() string { return w.items(key) })
}

// stall marks a claim as another process would that found its owner paused for longer than the lease.
func (w *world) stall(key string) {
	w.A.DB.Exec(pgtest.Owner, `UPDATE idempotency_keys SET doubt = 'lease_expired' WHERE key = $1`, key)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[V comparable](t testing.TB, what string, got, want V) {
	t.Helper()
	requesttest.Equal(t, what, got, want)
}

var contains = requesttest.Contains
