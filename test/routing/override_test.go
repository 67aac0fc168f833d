package routing

import (
	"fmt"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/mesh/failover"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// drain sets an override in r. more holds further JSON members.
func (w *world) drain(r *meshtest.Region, from, to, more string) answer {
	return w.send("POST", r.AgentURL()+failover.Path, fmt.Sprintf(`{"from": %q, "to": %q, "reason": "drill", "author": "test"%s}`, from, to, more))
}

// expectReceipts takes, for each region, its name and whether it has taken and stored the change.
func (w *world) expectReceipts(a answer, want string) {
	w.t.Helper()
	var got []string
	for _, receipt := range decode[failover.Outcome](w.t, a.body).Regions {
		got = append(got, fmt.Sprint(receipt.Region, " ", receipt.Taken, " ", receipt.Stored))
	}
	if strings.Join(got, ", ") != want {
		w.t.Errorf("want receipts %q, got %s", want, a.body)
	}
}

// awaitOverrides waits until each region's agent and database hold these, as in "a>b c>b".
func (w *world) awaitOverrides(want string, regions ...*meshtest.Region) {
	w.t.Helper()
	for _, r := range regions {
		wait.Equal(w.t, "the overrides of "+r.Name, want, func() string {
			var pairs []string
			for _, e := range decode[override.Listing](w.t, r.Get(failover.Path)).InForce {
				pairs = append(pairs, e.From+">"+e.To)
			}
			return strings.Join(pairs, " ")
		})
		wait.Equal(w.t, "the stored overrides of "+r.Name, want, func() string {
			return strings.Join(pgtest.Column[string](r.DB, `SELECT from_region || '>' || to_region FROM idemesh.overrides ORDER BY set_at DESC`), " ")
		})
	}
}

func TestOverrideMovesTrafficAndItsKeys(t *testing.T) {
	t.Parallel()
	w := startWorld(t, 3, neverLag)
	w.CutFeeds()
	first := w.expect(w.pay(w.A, "before"), "201 a in_sync")
	w.expectReceipts(w.drain(w.C, "a", "b", ""), "a true true, b true true, c true true")

	w.expect(w.pay(w.A, "after"), "201 b override")
	if retry := w.expect(w.pay(w.A, "before"), "201 b override"); retry.body != first.body {
		t.Errorf("the retry got %q, want %q", retry.body, first.body)
	}
	w.expect(w.pay(w.C, "before"), "201 c merged_from_peer")
	w.expectRuns("before", "a")
	if status := w.status(w.A); status.Routing.DrainedTo != "b" || len(status.InForce) != 1 || w.A.Metric("idemesh_overrides") != 1 {
		t.Errorf("the status has %+v and %+v", status.Routing, status.InForce)
	}

	w.send("POST", w.B.AgentURL()+failover.Path+"/clear", `{"from": "a", "author": "test"}`)
	w.expect(w.pay(w.A, "cleared"), "201 a in_sync")
	w.expect(w.drain(w.A, "a", "c", `, "ttl": "200ms"`), "200")
	w.awaitOverrides("", w.Regions...)
	w.expect(w.pay(w.A, "expired"), "201 a in_sync")
	if trail := decode[failover.History](t, w.B.Get(failover.Path+"/history")).Events; len(trail) != 4 || trail[3].SetIn != "c" || trail[2].To != "" || !trail[0].Expired {
		t.Errorf("the audit trail is %+v", trail)
	}
}

func TestPendingRowThatIsSetAsideDoesNotRunHere(t *testing.T) {
	t.Parallel()
	w := startWorld(t, 2, neverLag)
	w.CutFeeds()
	w.B.DB.Exec(pgtest.Owner, `ALTER TABLE idempotency_keys ADD CONSTRAINT picky CHECK (request_hash <> 'unfit')`)
	w.A.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('shop', 'pay', 'k', 'unfit')`)
	w.expectReceipts(w.drain(w.B, "a", "b", `, "force": true`), "a true true, b true true")
	// The second time, the row is already among those set aside.
	w.expect(w.pay(w.B, "k"), "503 b merge_failed")
	w.expect(w.pay(w.B, "k"), "503 b merge_failed")
	w.B.DB.Exec(pgtest.Owner, `ALTER TABLE idempotency_keys DROP CONSTRAINT picky`)
	wait.For(t, "the row to fit", func() bool { return w.pay(w.B, "k").status == 409 })
	w.expectRuns("k")
}

func TestOverrideOfADeadRegionSurvivesEveryRestartAndItsRemoval(t *testing.T) {
	t.Parallel()
	w := startWorld(t, 3, func(c *config.Config) { alwaysAsk(c); c.OnUnreachable = config.Refuse })
	w.A.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('shop', 'pay', 'running', 'h')`)
	w.CatchUp()
	w.A.Stop()
	w.expect(w.pay(w.B, "k"), "503 b peer_unreachable")
	risk := decode[failover.Risk](t, w.C.Get(failover.Path+"/risk?from=a&to=b"))
	if risk.FromAnswers || !risk.ToAnswers || risk.LagSeconds == nil || risk.PendingKeys == nil || *risk.PendingKeys != 1 || len(risk.Warnings) != 2 {
		t.Errorf("the risk is %+v", risk)
	}
	w.expectReceipts(w.drain(w.C, "a", "b", ""), "a false false, b true true, c true true")
	w.expect(w.pay(w.B, "k"), "201 b new_key")
	w.expect(w.pay(w.C, "running"), "409 b override")

	w.Stop()
	w.B.Start()
	w.awaitOverrides("a>b", w.B)
	w.A.Start()
	w.expect(w.pay(w.A, "k"), "201 b override")

	w.Stop()
	delete(w.B.Config.Regions, "a")
	delete(w.B.Config.Regions, "c")
	w.B.Start()
	w.expect(w.pay(w.B, "alone"), "201 b in_sync")
	w.expect(w.send("POST", w.B.AgentURL()+failover.Path+"/clear", `{"from": "a", "author": "test"}`), "200")
}

func TestOpposedOverridesNeverLoop(t *testing.T) {
	t.Parallel()
	w := startWorld(t, 3, neverLag)
	w.Cut()
	w.expectReceipts(w.drain(w.A, "a", "b", `, "force": true`), "a true true, b false false, c false false")
	w.expectReceipts(w.drain(w.B, "b", "a", `, "force": true`), "a false false, b true true, c false false")
	// While only requests pass, each region believes the other serves.
	for _, path := range w.Paths() {
		if err := path.Gateway.Heal(); err != nil {
			t.Fatal(err)
		}
	}
	w.expect(w.pay(w.A, "split"), "201 b override")
	w.Heal()
	w.awaitOverrides("b>a", w.Regions...)
	w.expect(w.pay(w.B, "k"), "201 a override")
	w.expect(w.pay(w.A, "k"), "201 a completed_here")
	if suspended := w.status(w.C).Suspended; len(suspended) != 1 || suspended[0].From != "a" {
		t.Errorf("suspended: %+v", suspended)
	}
}

func TestRegionWhoseDatabaseIsDownCanBeDrained(t *testing.T) {
	t.Parallel()
	w := newWorld(t, 2, neverLag)
	own, err := loopback.NewLink(w.A.DB.Server.Addr())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(own.Close)
	local := w.A.Config.Local()
	local.Database = w.A.DB.URLVia(own.Addr(), pgtest.Agent)
	w.A.Config.Regions["a"] = local
	w.Start()
	own.Cut()
	if refused := w.expect(w.drain(w.B, "b", "a", ""), "409"); !strings.Contains(refused.body, "target-dead") {
		t.Errorf("got %s", refused.body)
	}
	w.expectReceipts(w.drain(w.A, "a", "b", ""), "a true false, b true true")
	w.expect(w.pay(w.A, "k"), "201 b override")
	if err := own.Heal(); err != nil {
		t.Fatal(err)
	}
	w.awaitOverrides("a>b", w.A)
}

func TestBadOverridesAreRefusedWithTheirCause(t *testing.T) {
	t.Parallel()
	w := startWorld(t, 3, neverLag)
	w.drain(w.A, "a", "b", "")
	w.drain(w.A, "b", "c", "")
	w.expect(w.pay(w.A, "k"), "201 c override")
	for _, bad := range [][4]string{
		{"c", "a", `, "force": true`, `c -\u003e a -\u003e b -\u003e c`},
		{"c", "c", "", "override-loop"},
		{"mars", "c", "", "Choose from a, b, c"},
		{"a", "", `, "force": true`, "unknown-region"},
		{"a", "c", `, "replaces": ""`, "has drained a to b"},
		{"a", "c", `, "ttl": "-1h"`, "duration above zero"},
		{"a", "c", `, "tll": "1h"`, "unknown field"},
		{"a", "c", `, "reason": " "`, "Give a reason"},
		{"a", "c", `, "author": ""`, "Give an author"},
		{"a", "c", `, "reason": "\u0000"`, "NUL"},
		{"a", "c", `, "reason": "` + strings.Repeat("x", 1001) + `"`, "1000"},
	} {
		if refused := w.drain(w.A, bad[0], bad[1], bad[2]); refused.status/100 != 4 || !strings.Contains(refused.body, bad[3]) {
			t.Errorf("%.80q got %d %s", bad, refused.status, refused.body)
		}
	}
	w.expect(w.send("POST", w.A.AgentURL()+failover.Path+"/clear", `{"from": "c", "author": "test"}`), "404")
	w.awaitOverrides("b>c a>b", w.Regions...)
}
