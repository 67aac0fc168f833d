package dashboard

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestAnItemShowsWhatTheProviderSaid(t *testing.T) {
	const first = "<b>ch_a</b>"
	var answer atomic.Pointer[string]
	billing := requesttest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch effects := answer.Load(); {
		case r.URL.Path == "/undo":
			fmt.Fprint(w, `{"undo_id": "re_1"}`)
		case effects == nil:
			w.WriteHeader(http.StatusInternalServerError)
		default:
			fmt.Fprint(w, *effects)
		}
	}))
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Mapping: keytable.Mapping{Effect: "response.charge_id"}, Configure: func(c *config.Config) {
		secret := strings.Repeat("A", 32)
		c.AdminToken, c.Compensation.Observe = token, true
		c.Compensation.Webhook.URL, c.Compensation.Webhook.Secret = billing.URL+"/undo", secret
		c.Compensation.Provider = config.Provider{URL: billing.URL + "/effects", Secret: secret, SettleAfter: time.Second}
	}})
	b := signIn(t, m.B)
	m.CutFeeds()
	charge(m.A, "order-1", first, 500)
	charge(m.B, "order-1", "ch_b", 500)
	created := time.Now().UTC()
	m.Heal()
	m.Converge()
	open := func(condition string) {
		b.goTo("#/compensations/a/" + pgtest.Value[string](m.A.DB, "SELECT id FROM idemesh.compensations WHERE "+condition))
	}
	awaitCounts := func(want string) {
		wait.Equal(t, "the items that are held and settling", want, func() string {
			return fmt.Sprint(m.A.Metric(`idemesh_compensations{state="held"}`), m.A.Metric(`idemesh_compensations{state="settling"}`))
		})
	}

	b.see("body", "1 waiting for the provider", "1 more with the provider")
	expect(t, "whether a person is called", strings.ContainsAny(b.text("nav"), "1"), false)
	awaitCounts("0 1")
	open("effect IS NULL")
	b.see("main", "It waits for the provider", "The last question to the provider failed", "500 Internal Server Error")

	effect := `{"id": %q, "state": "succeeded", "created": "` + created.Format(time.RFC3339) + `", "amount": 500, "currency": "usd"}`
	answer.Store(new(fmt.Sprintf(`{"effects": [`+effect+`, `+effect+`]}`, first, "ch_b")))
	b.see("main", "Closed by the provider’s answer", "Settled by the provider’s answer", "has an item of its own")
	b.see("nav", "1")
	awaitCounts("1 0")

	open("effect IS NOT NULL")
	b.see("main", "Proven", "The provider lists this effect", "It would have gone out, but for a trial", "ch_b (500 minor units of usd) stands")
	b.see("table.effects", first, "This item’s", "Stands", "Succeeded", created.Format(time.DateTime))
	b.see("[data-key='What the provider said'] header", "UTC", "ago")
	b.shoot("provider")
	b.click("#approve")
	b.see("dialog", "undo "+first+" (500 minor units of usd)", "ch_b (500 minor units of usd) is left as it is")
	b.acknowledge("the trial was right")
	b.see("main", "Undone by re_1")
}
