package requests

import (
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"sync/atomic"
	"testing"

	"github.com/stripe/stripe-go/v85"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
)

// balancer sends the first attempt to A and loses its answer, and sends later ones to B.
func (w *world) balancer(t *testing.T) (address string, attempts *atomic.Int32) {
	attempts = new(atomic.Int32)
	server := httptest.NewServer(http.HandlerFunc(func(client http.ResponseWriter, r *http.Request) {
		region, first := w.B, attempts.Add(1) == 1
		if first {
			region, client = w.A, httptest.NewRecorder()
		}
		target, _ := url.Parse(region.GatewayURL() + "/pay")
		r.Header.Set(requesttest.TenantHeader, "acme")
		httputil.NewSingleHostReverseProxy(target).ServeHTTP(client, r)
		if first {
			panic(http.ErrAbortHandler)
		}
	}))
	t.Cleanup(server.Close)
	return server.URL, attempts
}

func TestRealClientsCauseOneRunWhenTheFirstAnswerIsLost(t *testing.T) {
	throughBoth(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) { c.LagSLO = 0 }}, func(t *testing.T, w *world) {
		t.Run("curl", func(t *testing.T) {
			address, attempts := w.balancer(t)
			out, err := exec.CommandContext(t.Context(), "curl", "-q", "--noproxy", "*", "-si", "--retry", "3", "--retry-all-errors",
				"-H", "Idempotency-Key: curl", "-F", "amount=150", address+"/charges").Output()
			must(t, err)
			contains(t, string(out), "201 Created", "Idempotent-Replayed: true", "ch_1")
			equal(t, "attempts", attempts.Load(), 2)
			equal(t, "runs", w.app.Count("curl"), 1)
		})
		t.Run("Stripe's SDK", func(t *testing.T) {
			address, attempts := w.balancer(t)
			var runs atomic.Int32
			w.app.On(requesttest.AnyKey, func(w http.ResponseWriter, _ *http.Request, _ int) {
				runs.Add(1)
				_, _ = io.WriteString(w, `{"id": "pi_1", "object": "payment_intent", "amount": 150}`)
			})
			sdk := stripe.NewClient("sk_test_stand_in", stripe.WithBackends(stripe.NewBackendsWithConfig(&stripe.BackendConfig{
				URL: &address, HTTPClient: requesttest.Client, EnableTelemetry: new(false), MaxNetworkRetries: new(int64(3)),
				LeveledLogger: &stripe.LeveledLogger{Level: stripe.LevelNull},
			})))
			// The SDK makes up the key.
			intent, err := sdk.V1PaymentIntents.Create(t.Context(), &stripe.PaymentIntentCreateParams{Amount: new(int64(150)), Currency: new("eur")})
			must(t, err)
			equal(t, "the intent and its replay header", intent.ID+" "+intent.LastResponse.Header.Get("Idempotent-Replayed"), "pi_1 true")
			equal(t, "attempts", attempts.Load(), 2)
			equal(t, "runs", runs.Load(), 1)
		})
	})
}
