package dashboard

import (
	"testing"
	"time"

	"github.com/chromedp/chromedp/kb"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

const (
	token         = "an-admin-token-that-is-long-enough"
	viewerToken   = "the-token-of-support"
	operatorToken = "the-token-of-the-payments-team"
	htmlKey       = `<img src=x onerror="document.title='run'"><b>&amp;</b>`
)

func startMesh(t testing.TB, options meshtest.Options) *meshtest.Mesh {
	return meshtest.Start(t, withOperators(options))
}

func withOperators(options meshtest.Options) meshtest.Options {
	options.Mapping = keytable.Mapping{Effect: "response.charge_id"}
	options.Configure = func(c *config.Config) {
		// The lookup timeout also bounds the receipts for an override, which a slow machine must not miss.
		c.AdminToken, c.Routing.RecoverAfter, c.Routing.LookupTimeout = token, time.Second, 4*time.Second
		c.Operators = []config.Operator{
			{Name: "support", Token: viewerToken, Role: config.RoleViewer},
			{Name: "payments", Token: operatorToken, Role: config.RoleOperator},
		}
	}
	return options
}

func signIn(t testing.TB, region *meshtest.Region) *browser { return signInWith(t, region, token) }

func signInWith(t testing.TB, region *meshtest.Region, token string) *browser {
	b := newBrowser(t)
	b.open(region.AgentURL())
	b.fill("#token", token+kb.Enter)
	b.see("nav", "Overview")
	return b
}

// charge claims and completes a payment in one region, as an application would.
func charge(r *meshtest.Region, key, chargeID string, cents int) {
	r.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('acme', 'payment.capture', $1, md5($2::int::text))`, key, cents)
	r.DB.Exec(pgtest.App, `
		UPDATE idempotency_keys SET state = 'completed', status_code = 201, response = jsonb_build_object('charge_id', $2::text, 'cents', $3::int), completed_at = now()
		WHERE key = $1`, key, chargeID, cents)
}

// acknowledge fills in the open dialog and confirms it.
func (b *browser) acknowledge(note string) {
	b.t.Helper()
	if b.count("dialog [name=name][readonly]") == 0 {
		b.fill("dialog [name=name]", "on-call")
	}
	b.fill("dialog [name=note]", note)
	if b.count("dialog [type=checkbox]:not(:checked)") > 0 {
		b.click("dialog [type=checkbox]")
	}
	b.click("dialog [type=submit]")
}

func expect[V comparable](t testing.TB, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
