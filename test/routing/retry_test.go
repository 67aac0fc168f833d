package routing

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestRetryWhereTheKeyIsUnknownGetsTheFirstAnswer(t *testing.T) {
	t.Parallel()
	w := startWorld(t, 2, nil)
	w.stall(w.B, w.A)
	first := w.pay(w.A, "k")
	const target = "/payments?a=%2F;b&a=2"
	retry := w.send("POST", w.B.GatewayURL()+target, "the body", "Idempotency-Key", "k", "X-Tenant", "shop", "X-Note", "1", "X-Note", "2")
	if w.expect(retry, "201 a found_at_peer"); retry.body != first.body {
		t.Errorf("the retry got %q, the first request %q", retry.body, first.body)
	}
	if got, want := retry.header.Get("Received"), "POST "+target+" [1 2] [] the body"; got != want {
		t.Errorf("the application received %q, want %q", got, want)
	}
	w.expectRuns("k", "a")

	w.expect(w.pay(w.B, "new"), "201 b new_key")
	w.expect(w.pay(w.B, "new"), "201 b completed_here")
	w.Heal()
	w.CatchUp()
	wait.For(t, "routing to recover", func() bool { return len(w.status(w.B).Routing.Asking) == 0 })
}

func TestRetryFollowsTheCompletionAndNotTheFailure(t *testing.T) {
	t.Parallel()
	w := startWorld(t, 3, nil)
	w.stall(w.C, w.B)
	w.post(w.apps[w.A], "k", "decline")
	w.B.Hear(w.A)
	w.C.Hear(w.A)
	first := w.post(w.apps[w.B], "k", "")
	w.stall(w.A, w.B)
	w.Path(w.C, w.A).Agent.Cut() // On a busy machine c lags a too, and a may have the completion.
	if retry := w.expect(w.pay(w.C, "k"), "201 b found_at_peer"); retry.body != first.body {
		t.Errorf("the retry got %q, want %q", retry.body, first.body)
	}
	w.expectRuns("k", "b")
}

func TestForwardWhoseAnswerIsLostDoesNotRunHere(t *testing.T) {
	t.Parallel()
	w := startWorld(t, 2, nil)
	w.stall(w.B, w.A)
	// The connection is a reused one, which is when Go would resend.
	w.pay(w.A, "warm")
	w.expect(w.pay(w.B, "warm"), "201 a found_at_peer")
	w.post(w.apps[w.A], "k", "decline")
	forwards := w.Path(w.B, w.A).Gateway
	w.whileRunning("k", forwards.Cut)
	if lost := w.expect(w.pay(w.B, "k"), "502 b found_at_peer"); !strings.Contains(lost.body, "may have run") {
		t.Errorf("the client was told %s", lost.body)
	}
	if refused := w.pay(w.B, "k"); refused.status < 502 || refused.header.Get("Retry-After") != "1" {
		t.Errorf("with the origin's gateway down, got %+v", refused)
	}
	if err := forwards.Heal(); err != nil {
		t.Fatal(err)
	}
	wait.Equal(t, "the first answer", 201, func() int { return w.pay(w.B, "k").status })
	w.expectRuns("k", "a")
}

func TestNewKeysDoNotWaitForAPeerThatIsDown(t *testing.T) {
	t.Parallel()
	w := startWorld(t, 2, func(c *config.Config) { c.Routing.LookupTimeout = 2 * time.Second })
	w.stall(w.B, w.A)
	w.Path(w.B, w.A).Agent.Hang()
	for i := range 30 {
		w.expect(w.pay(w.B, fmt.Sprint("k", i)), "201 b peer_unreachable")
	}
	waited := w.B.Metric(`idemesh_routing_lookups_total{outcome="failed",peer="a"}`)
	if skipped := w.B.Metric(`idemesh_routing_lookups_total{outcome="skipped",peer="a"}`); waited != 3 || skipped != 27 {
		t.Errorf("%v requests waited and %v did not, want 3 and 27", waited, skipped)
	}
	if err := w.Path(w.B, w.A).Agent.Heal(); err != nil {
		t.Fatal(err)
	}
	wait.For(t, "the breaker to close without traffic", func() bool { return len(w.status(w.B).Routing.Silent) == 0 })
}

func TestUnreachablePeerIsRefusedBySettingOrForItsPendingKey(t *testing.T) {
	t.Parallel()
	w := startWorld(t, 3, func(c *config.Config) {
		if alwaysAsk(c); c.Region == "c" {
			c.OnUnreachable = config.Refuse
		}
	})
	w.A.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('shop', 'pay', 'running', 'h')`)
	w.CatchUp()
	w.expect(w.pay(w.B, "running"), "409 a pending_at_origin")
	w.expect(w.pay(w.C, "asked"), "201 c new_key")
	w.A.Stop()
	w.expect(w.pay(w.B, "served"), "201 b peer_unreachable")
	w.expect(w.pay(w.C, "refused"), "503 c peer_unreachable")
	if refused := w.pay(w.B, "running"); refused.status != 502 && refused.status != 503 {
		t.Errorf("a key that is pending in a dead origin got %+v", refused)
	}
	w.expectRuns("refused")
	w.expectRuns("running")
}

func TestAnotherProxyCanCarryOutTheDecision(t *testing.T) {
	t.Parallel()
	w := startWorld(t, 2, alwaysAsk)
	w.stall(w.B, w.A)
	first := w.pay(w.A, "k")
	ask := func(r *meshtest.Region, uri string, headers ...string) answer {
		return w.send(http.MethodGet, r.AgentURL()+"/v1/route", "",
			append(headers, "X-Forwarded-Method", "POST", "X-Forwarded-Uri", uri, "Idempotency-Key", "k", "X-Tenant", "shop")...)
	}
	advice := decode[forward.Advice](t, w.expect(ask(w.B, "/payments"), "200 a found_at_peer").body)
	carried := w.send("POST", advice.URL, "", "Idempotency-Key", "k", "X-Tenant", "shop", "Idemesh-Forward", advice.Forward)
	if w.expect(carried, "201 a forwarded"); carried.body != first.body {
		t.Errorf("the retry got %q, want %q", carried.body, first.body)
	}
	w.expect(ask(w.A, "/payments", "Idemesh-Forward", advice.Forward), "200 a completed_here") // It is spent.
	w.expect(ask(w.B, "/other"), "200 b no_key")
	w.expect(ask(w.B, "no path"), "400")
}
