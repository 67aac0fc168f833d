package gateway_test

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/request/gateway"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestWhatTheUpstreamSaysOrBreaksOff(t *testing.T) {
	t.Parallel()
	app, regions := enforcing(t, 1, func(c *config.Config) {
		c.Requests.UnstoredHeaders = []string{"x-session"}
		c.Gateway.Routes = append(c.Gateway.Routes,
			config.Route{Match: "/own/", Mode: config.ModeRoute},
			config.Route{Match: "/hasty/", Mode: config.ModeEnforce, Timeout: 300 * time.Millisecond},
			config.Route{Match: "/own/hasty/", Mode: config.ModeRoute, Timeout: 300 * time.Millisecond})
	})
	a := regions[0]
	saying := func(status int, headers ...string) requesttest.Script {
		return func(w http.ResponseWriter, _ *http.Request, _ int) {
			for _, header := range headers {
				name, value, _ := strings.Cut(header, ": ")
				w.Header().Set(name, value)
			}
			w.WriteHeader(status)
		}
	}
	t.Run("the outcome header releases a key or puts it in doubt, and is never passed on", func(t *testing.T) {
		for i, c := range []struct {
			path, outcome string
			status        int
			retry         string
		}{
			{"/pay/", "not-run", 503, "201"}, {"/pay/", "Not-Run", 200, "201"}, {"/pay/", "unknown", 429, "500 in-doubt"},
			{"/pay/", "maybe", 500, "500 replayed"}, {"/own/", "not-run", 503, "201"}, {"/other", "unknown", 503, "201"},
		} {
			q := request{Key: fmt.Sprint("outcome", i), Path: c.path}
			app.Hold(t, q.Key, saying(c.status, "Idemesh-Outcome: "+c.outcome))()
			first, retry := q.Expect(t, a, fmt.Sprint(c.status)), q.Expect(t, a, c.retry)
			requesttest.Equal(t, "the header", first.Header.Get("Idemesh-Outcome")+retry.Header.Get("Idemesh-Outcome"), "")
		}
	})
	t.Run("a replayed failure asks for no retry, and an unstored header goes to the first caller only", func(t *testing.T) {
		for status, want := range map[int]string{500: "||false", 202: "|1|true"} {
			q := request{Key: fmt.Sprint("again", status)}
			app.On(q.Key, saying(status, "X-Session: hush", "Retry-After: 1", "Stripe-Should-Retry: true"))
			headers := func(a requesttest.Answer) string {
				return a.Header.Get("X-Session") + "|" + a.Header.Get("Retry-After") + "|" + a.Header.Get("Stripe-Should-Retry")
			}
			requesttest.Equal(t, "the first headers", headers(q.To(t, a)), "hush|1|true")
			requesttest.Equal(t, "the replay's", headers(q.Expect(t, a, fmt.Sprint(status, " replayed"))), want)
		}
	})
	t.Run("an answer that dies or hangs after its headers is an error", func(t *testing.T) {
		for i, c := range []struct{ path, length, want string }{
			{"/pay/", "100", "502 upstream-unanswered"}, {"/pay/", "", "502 upstream-unanswered"}, {"/pay/", "9000000", "502 upstream-unanswered"},
			{"/own/", "100", "502 upstream-unanswered"},
			{"/hasty/", "100", "504 upstream-timeout"}, {"/hasty/", "", "504 upstream-timeout"}, {"/own/hasty/", "100", "504 upstream-timeout"},
		} {
			q := request{Key: fmt.Sprint("cut", i), Path: c.path}
			app.On(q.Key, func(w http.ResponseWriter, r *http.Request, _ int) {
				if c.length != "" {
					w.Header().Set("Content-Length", c.length)
				}
				_, _ = io.WriteString(w, "{")
				if w.(http.Flusher).Flush(); strings.Contains(c.path, "hasty") {
					<-r.Context().Done()
				}
				panic(http.ErrAbortHandler)
			})
			if q.Expect(t, a, c.want); !strings.HasPrefix(c.path, "/own") {
				q.Expect(t, a, "500 in-doubt")
			}
		}
	})
	t.Run("enforced requests share connections, and one that dies on such a connection is not resent", func(t *testing.T) {
		var used sync.Map
		app.On(requesttest.AnyKey, func(w http.ResponseWriter, r *http.Request, run int) {
			if _, again := used.LoadOrStore(r.RemoteAddr, true); again {
				panic(http.ErrAbortHandler)
			}
			requesttest.Charge(w, r, run)
		})
		defer app.On(requesttest.AnyKey, nil)
		var q request
		wait.Equal(t, "a request on a used connection", "502 upstream-unanswered", func() string {
			q = request{Key: q.Key + "r", Body: "{}"}
			return q.To(t, a).Summary()
		})
		q.Expect(t, a, "500 in-doubt")
		requesttest.Equal(t, "its runs", app.Count(q.Key), 1)
	})
	t.Run("gRPC is not enforced, since its status would be lost", func(t *testing.T) {
		var protocols http.Protocols
		protocols.SetUnencryptedHTTP2(true)
		transport := &http.Transport{Protocols: &protocols}
		defer transport.CloseIdleConnections()
		response, err := transport.RoundTrip(request{Key: "grpc", Header: http.Header{"Content-Type": {"application/grpc"}}}.Build(t.Context(), a))
		must(t, err)
		defer response.Body.Close()
		requesttest.Equal(t, "the answer", fmt.Sprint(response.StatusCode, app.Count("grpc")), "501 0")
	})
}

func TestBrowsersCanReadWhatTheApplicationWouldLetThem(t *testing.T) {
	t.Parallel()
	app := requesttest.NewApplication()
	upstream := requesttest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if origin := r.Header.Get("Origin"); strings.HasSuffix(origin, ".shop.example") {
			w.Header().Set("Access-Control-Allow-Origin", origin)
			w.Header().Set("Access-Control-Allow-Credentials", "true")
		}
		if r.Method != http.MethodOptions {
			app.ServeHTTP(w, r)
		}
	}))
	a := requesttest.Start(t, 1, func(c *config.Config) { c.Gateway.Upstream, c.Gateway.Routes = upstream.URL, []config.Route{payRoute} })[0]
	const first, second, stranger = "https://a.shop.example", "https://b.shop.example", "https://stranger.example"
	check := func(q request, origin, summary string, allowed bool) http.Header {
		t.Helper()
		want := "[] []"
		if origin != "" {
			q.Header = http.Header{"Origin": {origin}}
		}
		if allowed {
			want = "[" + origin + "] [true]"
		}
		got := q.Expect(t, a, summary).Header
		requesttest.Equal(t, "what "+origin+" is allowed", fmt.Sprint(got["Access-Control-Allow-Origin"], got["Access-Control-Allow-Credentials"]), want)
		return got
	}
	pay, other := request{Key: "k"}, request{Key: "k", Body: "{}"}
	check(pay, first, "201", true)
	for origin, allowed := range map[string]bool{first: true, second: true, stranger: false, "": false} {
		check(pay, origin, "201 replayed", allowed)
		check(other, origin, "422 key-reused", allowed)
		check(requesttest.StatusOf("k"), origin, "200", allowed)
	}
	requesttest.Contains(t, check(pay, second, "201 replayed", true).Get("Access-Control-Expose-Headers"), "Idempotent-Replayed", "Retry-After")

	upstream.Close()
	check(request{Key: "new"}, second, "502 upstream-unreachable", true)
	check(pay, first, "201 replayed", true)
	check(pay, stranger, "201 replayed", false)
}

func TestShutdownEndsOnlyUnkeyedStreams(t *testing.T) {
	t.Parallel()
	finish, waiting := make(chan struct{}), make(chan struct{})
	f := newFront(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			close(waiting)
		} else {
			_, _ = io.WriteString(w, "first\n")
			_ = http.NewResponseController(w).Flush()
		}
		select {
		case <-finish:
			_, _ = io.WriteString(w, "last\n")
		case <-r.Context().Done():
		}
	})
	slow := request{Method: http.MethodGet, Path: "/slow"}.Begin(t.Context(), f)
	<-waiting
	events, payment := send(t, f, "GET /events"), send(t, f, "POST /payments", keyed...)
	f.Gateway.EndStreams()
	if rest, err := io.ReadAll(events.Body); err == nil {
		t.Errorf("a stream that was cut looks whole: %q", rest)
	}
	close(finish)
	rest, err := io.ReadAll(payment.Body)
	must(t, err)
	requesttest.Equal(t, "the other answers", string(rest)+(<-slow).Body, "first\nlast\nlast\n")
}

func TestShutdownOutlastsTheSlowestRoute(t *testing.T) {
	for timeout, longest := range map[time.Duration]time.Duration{0: config.DefaultTimeout, 5 * time.Minute: 5 * time.Minute} {
		cfg := config.Default()
		cfg.Gateway.Routes = []config.Route{{Match: "/quick", Timeout: time.Second}, {Match: "/slow", Timeout: timeout}}
		g, err := gateway.New(gateway.Options{Config: cfg, Logger: slog.New(slog.DiscardHandler)})
		must(t, err)
		if grace := g.Grace(); grace <= cfg.Requests.Wait+longest {
			t.Errorf("a route with the timeout %v gets %v", timeout, grace)
		}
	}
}
