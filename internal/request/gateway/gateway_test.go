package gateway_test

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/gateway"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/migrations"
)

// front is the gateway of region a, whose peer b only counts its calls.
type front struct {
	*httptest.Server
	upstream  *httptest.Server
	store     *merge.Store
	lag       atomic.Int64
	peerCalls atomic.Int64
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newFront(t testing.TB, application http.HandlerFunc) *front {
	f := &front{upstream: httptest.NewServer(application)}
	t.Cleanup(f.upstream.Close)
	b := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { f.peerCalls.Add(1) }))
	t.Cleanup(b.Close)

	database := pgtest.New(t)
	must(t, migrations.Run(t.Context(), migrations.Options{URL: database.URL(pgtest.Owner), AgentRole: pgtest.Agent, Region: "a"}))
	pool, err := db.Connect(t.Context(), database.URL(pgtest.Agent))
	must(t, err)
	t.Cleanup(pool.Close)
	f.store, err = merge.Open(t.Context(), pool, merge.Options{Region: "a", Lease: time.Minute})
	must(t, err)

	cfg, logger := config.Default(), slog.New(slog.DiscardHandler)
	cfg.Region, cfg.Secret, cfg.Regions = "a", "secret", map[string]config.Region{"a": {}, "b": {Agent: b.URL, Gateway: b.URL}}
	cfg.Routing.LookupTimeout = time.Minute
	cfg.Gateway = config.Gateway{Upstream: f.upstream.URL, Tenant: config.Tenant{Header: "X-Tenant"}, Routes: []config.Route{
		{Match: "POST /payments", Mode: config.ModeRoute, RequireKey: true},
		{Match: "/orders/{id}", Mode: config.ModeRoute},
		{Match: "POST /refunds/", Mode: config.ModeRoute},
		{Match: "POST /carts/{id}/{rest...}", Mode: config.ModeRoute},
		{Match: "POST /shop/", Mode: config.ModeRoute},
		{Match: "POST /shop/tips/", Mode: config.ModeRoute, RequireKey: true},
	}}
	node, err := peer.FromConfig(cfg)
	must(t, err)
	g, err := gateway.New(gateway.Options{Config: &cfg.Gateway, Store: f.store, Logger: logger, Router: forward.New(forward.Options{
		Config: cfg, Store: f.store, Overrides: override.NewBook(pool, logger), Node: node, Logger: logger,
		Lag: func(string) (time.Duration, bool) { return time.Duration(f.lag.Load()), true },
	})})
	must(t, err)
	f.Server = httptest.NewServer(g)
	t.Cleanup(f.Close)
	return f
}

// send takes a request line and headers as "Name: value". The caller closes the body.
func send(t testing.TB, server *httptest.Server, line string, headers ...string) *http.Response {
	t.Helper()
	method, target, _ := strings.Cut(line, " ")
	request, err := http.NewRequest(method, server.URL+target, nil)
	must(t, err)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Add(name, value)
	}
	response, err := server.Client().Do(request)
	must(t, err)
	return response
}

// outcome gives the status, the reason and the body.
func outcome(t testing.TB, server *httptest.Server, line string, headers ...string) string {
	t.Helper()
	response := send(t, server, line, headers...)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(t, err)
	return fmt.Sprint(response.StatusCode, " ", response.Header[forward.ReasonHeader], " ", string(body))
}

var keyed = []string{"Idempotency-Key: k", "X-Tenant: shop"}

func echo(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.RequestURI) }

func TestHealthyLagCostsNoQueryAndNoCall(t *testing.T) {
	f := newFront(t, echo)
	before := f.store.Pool().Stat().AcquireCount()
	cost := func() string { return fmt.Sprint(f.store.Pool().Stat().AcquireCount()-before, " ", f.peerCalls.Load()) }
	for i := range 200 {
		if got := outcome(t, f.Server, "POST /payments", fmt.Sprint("Idempotency-Key: ", i), "X-Tenant: shop"); got != "200 [in_sync] /payments" {
			t.Fatal(got)
		}
	}
	if cost() != "0 0" {
		t.Errorf("queries and calls: %s", cost())
	}
	f.lag.Store(int64(time.Minute))
	if outcome(t, f.Server, "POST /payments", keyed...); cost() != "1 1" {
		t.Errorf("queries and calls of one request past the SLO: %s", cost())
	}
}

func TestOnlyMatchingRequestsAreRouted(t *testing.T) {
	f := newFront(t, echo)
	for _, c := range []struct {
		line    string
		headers []string
		want    string
	}{
		{"POST /payments?a=1;b=%zz", keyed, "200 [in_sync] /payments?a=1;b=%zz"},
		{"POST //payments", keyed, "200 [in_sync] //payments"},
		{"POST /payments/", keyed, "200 [in_sync] /payments/"},
		{"POST /x/../payments", keyed, "200 [in_sync] /x/../payments"},
		{"PUT /orders/a%2Fb", keyed, "200 [in_sync] /orders/a%2Fb"},
		{"POST /x%2F..%2Fpayments", keyed, "200 [in_sync] /x%2F..%2Fpayments"},
		{"POST /refunds", keyed, "200 [in_sync] /refunds"},
		{"POST //refunds", keyed, "200 [in_sync] //refunds"},
		{"POST /carts/1", keyed, "200 [in_sync] /carts/1"},
		{"POST /carts/a%2Fb", keyed, "200 [in_sync] /carts/a%2Fb"},
		{"POST /shop/tips", keyed[1:], "missing-key"},
		{"POST /carts", keyed, "200 [] /carts"},
		{"PUT /orders", keyed, "200 [] /orders"},
		{"PUT /orders/1", nil, "200 [no_key] /orders/1"},
		{"GET /orders/1", keyed, "200 [] /orders/1"},
		{"DELETE /payments", keyed, "200 [] /payments"},
		{"POST //other/./", []string{"Idempotency-Key: a,b"}, "200 [] //other/./"},
		{"POST /payments", keyed[1:], "missing-key"},
		{"POST /payments", keyed[:1], "bad-tenant"},
	} {
		if got := outcome(t, f.Server, c.line, c.headers...); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %s, want %s", c.line, got, c.want)
		}
	}
}

func TestReasonOutlivesAnInterimAnswer(t *testing.T) {
	f := newFront(t, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		w.WriteHeader(http.StatusCreated)
	})
	if got := outcome(t, f.Server, "POST /payments", keyed...); got != "201 [in_sync] " {
		t.Error(got)
	}
}

func TestStreamsArriveAsTheyAreWritten(t *testing.T) {
	f := newFront(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, "first\n")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	})
	for _, line := range []string{"GET /events", "POST /payments"} {
		response := send(t, f.Server, line, keyed...)
		if got, err := bufio.NewReader(response.Body).ReadString('\n'); got != "first\n" {
			t.Errorf("%s: got %q, %v", line, got, err)
		}
		must(t, response.Body.Close())
	}
}

func TestUpgradesPassThrough(t *testing.T) {
	f := newFront(t, func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
			_, _ = io.Copy(conn, conn)
		}
	})
	response := send(t, f.Server, "GET /socket", "Connection: Upgrade", "Upgrade: echo")
	defer response.Body.Close()
	socket, upgraded := response.Body.(io.ReadWriter)
	if !upgraded {
		t.Fatal(response.Status)
	}
	_, _ = io.WriteString(socket, "ping\n")
	if got, err := bufio.NewReader(socket).ReadString('\n'); got != "ping\n" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestRequestIsNotResentWhenAReusedConnectionDies(t *testing.T) {
	var runs atomic.Int64
	f := newFront(t, func(http.ResponseWriter, *http.Request) {
		if runs.Add(1) == 2 {
			panic(http.ErrAbortHandler)
		}
	})
	outcome(t, f.Server, "POST /payments", keyed...)
	if got := outcome(t, f.Server, "POST /payments", keyed...); !strings.Contains(got, "upstream-unanswered") || runs.Load() != 2 {
		t.Errorf("two requests ran %d times; the second got %s", runs.Load(), got)
	}
	f.upstream.Close()
	if got := outcome(t, f.Server, "POST /payments", keyed...); !strings.Contains(got, "upstream-unreachable") {
		t.Error(got)
	}
}

// BenchmarkRouteMode alternates between the two proxies, so that both meet the same machine.
func BenchmarkRouteMode(b *testing.B) {
	f := newFront(b, echo)
	target, err := url.Parse(f.upstream.URL)
	must(b, err)
	bare := httptest.NewServer(httputil.NewSingleHostReverseProxy(target))
	defer bare.Close()
	var spent [2]time.Duration
	for b.Loop() {
		for i, server := range []*httptest.Server{bare, f.Server} {
			start := time.Now()
			for range 100 {
				outcome(b, server, "POST /payments", keyed...)
			}
			spent[i] += time.Since(start)
		}
	}
	b.ReportMetric(float64(spent[0])/float64(spent[1]), "x-bare-proxy")
}
