package gateway_test

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// front is region a, in front of an application that keeps its own table.
type front struct {
	*requesttest.Region
	upstream *httptest.Server
}

func newFront(t testing.TB, application http.HandlerFunc) *front {
	upstream := requesttest.Serve(t, application)
	return &front{upstream: upstream, Region: requesttest.Start(t, 1, func(c *config.Config) {
		c.Gateway.Upstream, c.Gateway.Routes = upstream.URL, []config.Route{
			{Match: "POST /payments", Mode: config.ModeRoute, RequireKey: true},
			{Match: "/orders/{id}", Mode: config.ModeRoute},
			{Match: "POST /refunds/", Mode: config.ModeRoute},
			{Match: "POST /carts/{id}/{rest...}", Mode: config.ModeRoute},
			{Match: "POST /shop/", Mode: config.ModeRoute},
			{Match: "POST /shop/tips/", Mode: config.ModeRoute, RequireKey: true},
		}
	})[0]}
}

// send takes a request line and headers as "Name: value". The caller closes the body.
func send(t testing.TB, door requesttest.Door, line string, headers ...string) *http.Response {
	t.Helper()
	method, target, _ := strings.Cut(line, " ")
	request, err := http.NewRequest(method, door.GatewayURL()+target, nil)
	must(t, err)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Add(name, value)
	}
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	return response
}

// outcome gives the status, the reason and the body.
func outcome(t testing.TB, door requesttest.Door, line string, headers ...string) string {
	t.Helper()
	response := send(t, door, line, headers...)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(t, err)
	return fmt.Sprint(response.StatusCode, " ", response.Header[forward.ReasonHeader], " ", string(body))
}

var keyed = []string{"Idempotency-Key: k", "X-Tenant: shop"}

func echo(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.RequestURI) }

func TestHealthyLagCostsNoQueryAndNoCall(t *testing.T) {
	upstream := requesttest.Serve(t, http.HandlerFunc(echo))
	regions := requesttest.Start(t, 2, func(c *config.Config) {
		c.Gateway.Upstream, c.Gateway.Routes = upstream.URL, []config.Route{{Match: "POST /payments", Mode: config.ModeRoute}}
	})
	f := regions[0]
	before := f.Store.Pool().Stat().AcquireCount()
	cost := func() string {
		return fmt.Sprint(f.Store.Pool().Stat().AcquireCount()-before, " ", regions[1].PeerCalls.Load())
	}
	for i := range 200 {
		if got := outcome(t, f, "POST /payments", fmt.Sprint("Idempotency-Key: ", i), "X-Tenant: shop"); got != "200 [in_sync] /payments" {
			t.Fatal(got)
		}
	}
	if cost() != "0 0" {
		t.Errorf("queries and calls: %s", cost())
	}
	f.Lag.Store(int64(time.Minute))
	if outcome(t, f, "POST /payments", keyed...); cost() != "1 1" {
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
		if got := outcome(t, f, c.line, c.headers...); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %s, want %s", c.line, got, c.want)
		}
	}
}

func TestReasonOutlivesAnInterimAnswer(t *testing.T) {
	f := newFront(t, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		w.WriteHeader(http.StatusCreated)
	})
	if got := outcome(t, f, "POST /payments", keyed...); got != "201 [in_sync] " {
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
		response := send(t, f, line, keyed...)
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
	response := send(t, f, "GET /socket", "Connection: Upgrade", "Upgrade: echo")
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
	outcome(t, f, "POST /payments", keyed...)
	if got := outcome(t, f, "POST /payments", keyed...); !strings.Contains(got, "upstream-unanswered") || runs.Load() != 2 {
		t.Errorf("two requests ran %d times; the second got %s", runs.Load(), got)
	}
	f.upstream.Close()
	if got := outcome(t, f, "POST /payments", keyed...); !strings.Contains(got, "upstream-unreachable") {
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
		for i, server := range []requesttest.Door{requesttest.URL(bare.URL), f} {
			start := time.Now()
			for range 100 {
				outcome(b, server, "POST /payments", keyed...)
			}
			spent[i] += time.Since(start)
		}
	}
	b.ReportMetric(float64(spent[0])/float64(spent[1]), "x-bare-proxy")
}
