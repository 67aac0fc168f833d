package clients

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// stalledPair returns two regions between which nothing replicates.
func stalledPair(t *testing.T, configure func(*config.Config)) *meshtest.Mesh {
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) {
		c.LagSLO, c.Lease, c.Routing.LookupTimeout = 0, time.Hour, wait.Patience
		configure(c)
	}})
	m.CutFeeds()
	return m
}

// stripeCall is one of testdata/stripe.js, and what it should print.
type stripeCall struct {
	URL    string            `json:"url"`
	Path   string            `json:"path,omitempty"`
	Key    string            `json:"key,omitempty"`
	Params map[string]string `json:"params,omitempty"`
	want   string
}

func callStripe(t *testing.T, calls ...stripeCall) {
	t.Helper()
	encoded, err := json.Marshal(calls)
	must(t, err)
	var want []string
	for _, call := range calls {
		want = append(want, call.want)
	}
	if got := output(t, node(t, "testdata/stripe.js", string(encoded))); got != strings.Join(want, "\n") {
		t.Errorf("got:\n%s\nwant:\n%s", got, strings.Join(want, "\n"))
	}
}

func TestStripeNode(t *testing.T) {
	t.Parallel()
	app := requesttest.NewApplication()
	upstream := requesttest.Serve(t, app)
	m := stalledPair(t, func(c *config.Config) {
		c.Requests.Wait, c.Requests.MaxBody, c.Requests.MaxResponse = 0, 1<<10, 1<<10
		c.Gateway = config.Gateway{Upstream: upstream.URL, Tenant: config.Tenant{Credential: "Authorization"}, Routes: []config.Route{
			{Match: "POST /v1/payment_intents", Mode: config.ModeEnforce},
			{Match: "POST /v1/hasty", Mode: config.ModeEnforce, Timeout: 200 * time.Millisecond, Rerun: true},
		}}
	})
	a := m.A.GatewayURL()

	t.Run("its retry in another region gets the one charge", func(t *testing.T) {
		var attempts, charges atomic.Int32
		app.On(requesttest.AnyKey, func(w http.ResponseWriter, r *http.Request, _ int) { requesttest.Charge(w, r, int(charges.Add(1))) })
		defer app.On(requesttest.AnyKey, nil)
		// The first attempt goes to a, and its answer is lost. The SDK makes up the key.
		balancer := requesttest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			target, _ := url.Parse(m.B.GatewayURL())
			if attempts.Add(1) == 1 {
				target, _ = url.Parse(a)
				w = httptest.NewRecorder()
				defer panic(http.ErrAbortHandler)
			}
			httputil.NewSingleHostReverseProxy(target).ServeHTTP(w, r)
		}))
		callStripe(t, stripeCall{URL: balancer.URL, want: "paid ch_1"})
		requesttest.Equal(t, "attempts and charges", fmt.Sprint(attempts.Load(), charges.Load()), "2 1")
	})
	t.Run("it throws on the errors of a running gateway", func(t *testing.T) {
		app.On("large", func(w http.ResponseWriter, _ *http.Request, _ int) {
			fmt.Fprintf(w, `{"id": "big", "pad": "%2000s"}`, "")
		})
		app.On("dies", func(w http.ResponseWriter, _ *http.Request, _ int) {
			w.Header().Set("Content-Length", "100")
			_, _ = io.WriteString(w, "{")
		})
		app.On("hangs", func(_ http.ResponseWriter, r *http.Request, _ int) {
			_, _ = io.Copy(io.Discard, r.Body)
			<-r.Context().Done()
		})
		callStripe(t, stripeCall{URL: a, Key: "used", want: "paid ch_1"}, stripeCall{URL: a, Key: "large", want: "paid big"})
		letGo := app.Hold(t, "running", requesttest.Charge)
		first := request{Path: "/v1/payment_intents", Key: "running", Body: "amount=150&currency=eur", Header: http.Header{
			"Authorization": {"Bearer sk_test_stand_in"}, "Content-Type": {"application/x-www-form-urlencoded"},
		}}.Begin(t.Context(), m.A)
		app.AwaitRuns(t, "running", 1)
		callStripe(t,
			stripeCall{URL: a, Key: "used", Params: map[string]string{"description": "other"}, want: "threw 422 key-reused"},
			stripeCall{URL: m.B.GatewayURL(), Key: "running", want: "threw 409 in-flight"},
			stripeCall{URL: a, Key: "a,b", want: "threw 400 bad-key"},
			stripeCall{URL: a, Params: map[string]string{"description": strings.Repeat("x", 2000)}, want: "threw 413 body-too-large"},
			stripeCall{URL: a, Key: "large", want: "threw 410 response-not-stored"},
			stripeCall{URL: a, Key: "dies", want: "threw 500 in-doubt"},
			stripeCall{URL: a, Key: "hangs", Path: "/v1/hasty", want: "threw 504 upstream-timeout"})
		letGo()
		<-first
		requesttest.Equal(t, "runs of the key that died", app.Count("dies"), 1)
		upstream.Close()
		callStripe(t, stripeCall{URL: a, want: "threw 502 upstream-unreachable"})
	})
	t.Run("it throws on every error that the manual lists", func(t *testing.T) {
		server := requesttest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			status, _ := strconv.Atoi(path.Base(path.Dir(r.URL.Path)))
			problem.Refuse(w, r, problem.New(status, path.Base(r.URL.Path), "Why."))
		}))
		var calls []stripeCall
		page, err := os.ReadFile("../../docs/reference/http-api.md")
		must(t, err)
		_, table, _ := strings.Cut(string(page), "## Gateway errors")
		for _, row := range regexp.MustCompile(`(?m)^\| (\d{3})[\d, ]*\| (.+?) \|`).FindAllStringSubmatch(table, -1) {
			for _, code := range regexp.MustCompile("`([a-z-]+)`").FindAllStringSubmatch(row[2], -1) {
				calls = append(calls, stripeCall{URL: server.URL, Path: "/v1/" + row[1] + "/" + code[1], want: "threw " + row[1] + " " + code[1]})
			}
		}
		requesttest.Equal(t, "whether the table was found", len(calls) > 20, true)
		callStripe(t, calls...)
	})
}

func TestSquareGetsOnePaymentForARepeatedKey(t *testing.T) {
	t.Parallel()
	var payments atomic.Int32
	upstream := requesttest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"payment": {"id": "pay_%d"}}`, payments.Add(1))
	}))
	m := stalledPair(t, func(c *config.Config) {
		c.Gateway = config.Gateway{Upstream: upstream.URL, Tenant: config.Tenant{Credential: "Authorization"}, Routes: []config.Route{
			{Match: "POST /v2/payments", Mode: config.ModeEnforce, Key: config.KeySource{JSON: "idempotency_key"}},
		}}
	})
	got := output(t, node(t, "testdata/square.js", m.A.GatewayURL(), m.A.GatewayURL(), m.B.GatewayURL()))
	requesttest.Equal(t, "the calls", got, "paid pay_1\npaid pay_1\npaid pay_1\nthrew 422")
	requesttest.Equal(t, "payments", payments.Load(), 1)
}

func TestGRPCIsRoutedByItsMetadata(t *testing.T) {
	t.Parallel()
	servers := map[string]string{"a": freeAddress(t), "b": freeAddress(t)}
	for region, address := range servers {
		startServer(t, node(t, "testdata/grpc.js", "serve", address, region))
	}
	m := stalledPair(t, func(c *config.Config) {
		c.Gateway = config.Gateway{Upstream: "http://" + servers[c.Region], Tenant: config.Tenant{Header: "X-Tenant"}, Routes: []config.Route{
			{Match: "POST /shop.Payments/Charge", Scope: "pay", Mode: config.ModeRoute},
		}}
	})
	m.A.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state)
		VALUES ('acme', 'pay', 'retried', 'h', 'completed'), ('acme', 'pay', 'declined', 'h', 'failed')`)
	got := output(t, node(t, "testdata/grpc.js", "call", strings.TrimPrefix(m.B.GatewayURL(), "http://"), "new", "retried", "declined"))
	requesttest.Equal(t, "the calls", got, "OK b charged 150 r-new\nOK a charged 150 r-retried\nFAILED_PRECONDITION no funds r-declined\nfirst event")
}
