package requests

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// door is a way in to the application.
type door string

const (
	gateway    door = "gateway"
	middleware door = "middleware"
)

type (
	request = requesttest.Request
	answer  = requesttest.Answer
	script  = requesttest.Script
)

// routes serve as the gateway's, and are the model for the middleware's.
var routes = []config.Route{
	{Match: "/pay/", Scope: "pay", Mode: config.ModeEnforce},
	{Match: "/strict/", Scope: "strict", Mode: config.ModeEnforce, RequireKey: true, ReleaseOn: []int{503}},
	{Match: "/rerun/", Scope: "rerun", Mode: config.ModeEnforce, Rerun: true},
	{Match: "/hasty/", Scope: "hasty", Mode: config.ModeEnforce, Timeout: 200 * time.Millisecond},
	{Match: "/brief/", Scope: "brief", Mode: config.ModeEnforce, TTL: 50 * time.Millisecond},
}

// world is a mesh with one application behind one kind of door in each region.
type world struct {
	*meshtest.Mesh
	door     door
	app      *requesttest.Application
	upstream *httptest.Server
	// doors holds the middleware of each region, unless it runs in a process of its own.
	doors map[*meshtest.Region]*wrapped
}

// throughBoth runs test in a world of each kind.
func throughBoth(t *testing.T, options meshtest.Options, test func(*testing.T, *world)) {
	t.Parallel()
	for _, d := range []door{gateway, middleware} {
		t.Run(string(d), func(t *testing.T) {
			t.Parallel()
			test(t, start(t, d, options))
		})
	}
}

func start(t testing.TB, d door, options meshtest.Options) *world {
	w := &world{door: d, app: requesttest.NewApplication(), doors: map[*meshtest.Region]*wrapped{}}
	reserved, err := loopback.ReservePort()
	must(t, err)
	t.Cleanup(reserved.Release)
	w.upstream = serve(t, reserved.Addr(), w.app)

	configure := options.Configure
	options.Regions = cmp.Or(options.Regions, 1)
	options.Configure = func(c *config.Config) {
		c.Lease, c.Requests.Wait, c.Routing.LookupTimeout = time.Hour, 20*time.Millisecond, wait.Patience
		c.Gateway.Tenant.Header, c.Gateway.TrustedProxy = requesttest.TenantHeader, true
		if d == gateway {
			c.Gateway.Upstream, c.Gateway.Routes = w.upstream.URL, routes
		}
		if configure != nil {
			configure(c)
		}
	}
	w.Mesh = meshtest.Start(t, options)
	if d == middleware && !options.Processes {
		for _, r := range w.Regions {
			w.doors[r], err = wrap(t.Context(), idempotency.Options{ConfigFile: r.ConfigFile()}, w.app)
			must(t, err)
			t.Cleanup(w.doors[r].service.Close)
			serve(t, r.Config.Listen.Gateway, w.doors[r])
		}
	}
	return w
}

func serve(t testing.TB, addr string, handler http.Handler) *httptest.Server {
	listener, err := loopback.Listen(addr)
	must(t, err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: handler, ErrorLog: slog.NewLogLogger(slog.DiscardHandler, 0)}}
	server.Start()
	t.Cleanup(server.Close)
	return server
}

// wrapped is an application behind the middleware.
type wrapped struct {
	*http.ServeMux
	service *idempotency.Service
	routes  map[string]*idempotency.Route
	log     lockedText
}

func wrap(ctx context.Context, options idempotency.Options, app http.Handler) (_ *wrapped, err error) {
	w := &wrapped{ServeMux: http.NewServeMux(), routes: map[string]*idempotency.Route{}}
	registry := prometheus.NewRegistry()
	options.Registerer, options.Logger = registry, slog.New(slog.NewTextHandler(&w.log, nil))
	if w.service, err = idempotency.Open(ctx, options); err != nil {
		return nil, err
	}
	for _, r := range routes {
		route, err := w.service.Route(idempotency.RouteOptions{
			Scope: r.Scope, RequireKey: r.RequireKey, TTL: r.TTL, Timeout: r.Timeout, Rerun: r.Rerun, ReleaseOn: r.ReleaseOn,
		})
		if err != nil {
			return nil, err
		}
		w.routes[r.Scope] = route
		w.Handle(r.Match, route.Wrap(app))
	}
	w.Handle("GET "+requesttest.StatusPath, w.routes["pay"].StatusHandler())
	w.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	return w, nil
}

type lockedText struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lockedText) Write(data []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(data)
}

func (l *lockedText) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

const childVariable = "REQUESTS_TEST_CHILD"

// TestMain is also a process that can be killed: a service with the middleware.
func TestMain(m *testing.M) {
	addr, file, isChild := strings.Cut(os.Getenv(childVariable), " ")
	if !isChild {
		os.Exit(m.Run())
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(1) // The test has gone.
	}()
	door, err := wrap(context.Background(), idempotency.Options{ConfigFile: file}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// The test's own application counts the run, and decides how long it takes.
		call, _ := http.NewRequest(http.MethodPost, os.Args[1], nil)
		call.Header = r.Header
		if answer, err := http.DefaultClient.Do(call); err == nil {
			w.WriteHeader(answer.StatusCode)
		}
	}))
	if err == nil {
		err = http.ListenAndServe(addr, door)
	}
	fmt.Fprintln(os.Stderr, err)
	os.Exit(1)
}

// spawn starts region A's middleware in a child process, and returns what kills it.
func (w *world) spawn(t *testing.T) (kill func()) {
	child := exec.Command(os.Args[0], w.upstream.URL)
	child.Env, child.Stderr = append(os.Environ(), childVariable+"="+w.A.Config.Listen.Gateway+" "+w.A.ConfigFile()), os.Stderr
	_, err := child.StdinPipe()
	must(t, err)
	must(t, child.Start())
	kill = sync.OnceFunc(func() { _, _ = child.Process.Kill(), child.Wait() })
	t.Cleanup(kill)
	wait.NoError(t, "the child's door", func() error {
		_, err := request{Method: http.MethodGet, Path: "/metrics"}.Try(t.Context(), w.A)
		return err
	})
	return kill
}

func (w *world) metric(t *testing.T, r *meshtest.Region, series string) float64 {
	if w.door == gateway {
		return r.Metric(series)
	}
	_, rest, _ := strings.Cut(request{Method: http.MethodGet, Path: "/metrics"}.To(t, r).Body, "\n"+series+" ")
	line, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(line, 64)
	must(t, err)
	return value
}

func (w *world) log(r *meshtest.Region) string {
	if w.door == gateway {
		return r.Log()
	}
	return w.doors[r].log.String()
}

// state is the state of a key's row, or "".
func state(r *meshtest.Region, key string) string {
	return strings.Join(pgtest.Column[string](r.DB, "SELECT state FROM idempotency_keys WHERE key = $1", key), ",")
}

// items lists a key's compensations, as "in_doubt held timeout".
func items(r *meshtest.Region, key string) string {
	return strings.Join(pgtest.Column[string](r.DB, "SELECT concat_ws(' ', kind, state, reason) FROM idemesh.compensations WHERE key->>'key' = $1", key), ",")
}

func awaitItems(t *testing.T, r *meshtest.Region, key, want string) {
	t.Helper()
	wait.Equal(t, "the items of "+key, want, func() string { return items(r, key) })
}

// stall marks a claim as another process would that found its owner paused for longer than the lease.
func stall(r *meshtest.Region, key string) {
	r.DB.Exec(pgtest.Owner, `UPDATE idempotency_keys SET doubt = 'lease_expired' WHERE key = $1`, key)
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
