package dashboard

import (
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/chromedp/chromedp/kb"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// TestAnOperatorWorksThroughAnIncident is one story, in a browser at region a.
// Each step goes on from where the last one ended.
func TestAnOperatorWorksThroughAnIncident(t *testing.T) {
	m := startMesh(t, meshtest.Options{Regions: 2})
	tab := newBrowser(t)
	for _, step := range []struct {
		name string
		play func(*browser, *meshtest.Mesh)
	}{
		{"signs in", signsIn},
		{"sees lag rise on a cut", seesLagRise},
		{"finds a conflict whose key is HTML", opensAConflict},
		{"is stopped from approving a verdict that has changed", isStoppedByANewVerdict},
		{"approves another region's item", approves},
		{"retries and dismisses", retriesAndDismisses},
		{"deals with an item in doubt that was overturned", dealsWithAnOverturnedItem},
		{"pages through the conflicts of both regions", pagesThrough},
		{"sees a silent region as stale", seesASilentRegion},
		{"sets an override", setsAnOverride},
		{"clears the override", clearsTheOverride},
		{"sees nothing green once the agent is gone", losesTheAgent},
		{"switches theme and signs out", signsOut},
	} {
		if !t.Run(step.name, func(t *testing.T) { step.play(&browser{t, tab.ctx}, m) }) {
			break
		}
	}
}

func signsIn(b *browser, m *meshtest.Mesh) {
	b.open(m.A.AgentURL())
	b.fill("#token", "a guess"+kb.Enter)
	b.see("[role=alert]", "not one of this agent’s tokens")
	b.fill("#token", token+kb.Enter)
	b.see("h1", "The mesh is healthy, and nothing is owed.")
	b.seeCount(".matrix td.good", 2)
	b.see("main", "Serves locally", "of 10 GB")
	b.fitsAPhone()
}

func seesLagRise(b *browser, m *meshtest.Mesh) {
	m.CutFeeds()
	const cell = `[data-link="a<b"].bad`
	lag := func() float64 {
		seconds, _ := strconv.ParseFloat(regexp.MustCompile(`^[\d.]*`).FindString(b.text(cell)), 64)
		return seconds
	}
	b.see(cell, "past SLO")
	first := lag()
	wait.For(b.t, "the lag to go on rising", func() bool { return lag() > first })
	b.see("#verdict", "The mesh is not healthy", "Every region is behind every other")
	b.see("main", "Asks b about each new key")
	wait.For(b.t, "the chart to pass the SLO", func() bool { return b.count(".chart .line.over") > 0 })

	// Region b loses both: the first as a duplicate, the second as another request.
	charge(m.B, "order-1", "ch_first", 500)
	charge(m.A, "order-1", "ch_second", 500)
	charge(m.B, htmlKey, "ch_loser", 500)
	charge(m.A, htmlKey, "ch_winner", 900)
	m.Heal()
	m.Converge()
	b.see("#verdict", "The mesh is healthy, but 2 compensations are open.", "1 held for a decision and 1 queued")
}

func opensAConflict(b *browser, _ *meshtest.Mesh) {
	b.press("2")
	b.see("main", "2 in all")
	b.press("/")
	b.seeCount("a.row", 2)
	b.see("tbody", "by a, b")
	// The driver sends a key's character even if the page has taken its press, so the field may hold the slash.
	b.fill("#search:focus", htmlKey+kb.Enter)
	b.seeCount("a.row", 1)
	expect(b.t, "the key in the list", b.text("a.row"), htmlKey)
	b.fitsAPhone()

	b.press(kb.Escape + "j" + kb.Enter)
	b.see(".rule", "the one that started later stands")
	b.see(".comparison thead", "Winner a", "Loser b")
	b.see("[data-label=Winner] mark", "winner", "900")
	b.see("[data-label=Loser] mark", "loser", "500")
	expect(b.t, "marks in equal fields", b.count(".same mark"), 0)
	expect(b.t, "the key as a heading", b.text(".title h2"), htmlKey)
	expect(b.t, "elements made from the key", b.count("main img, main code b"), 0)
	b.fitsAPhone()
	b.click("#compensation")
	b.see("#state", "Held")
}

func stateAtB(m *meshtest.Mesh, key string) string {
	return pgtest.Value[string](m.B.DB, "SELECT state FROM idemesh.compensations WHERE key_parts[3] = $1", key)
}

func isStoppedByANewVerdict(b *browser, m *meshtest.Mesh) {
	b.click("#approve")
	m.B.DB.Exec(pgtest.Owner, "UPDATE idemesh.compensations SET reason = 'winner_deleted', judged_at = now() WHERE state = 'held'")
	b.see(".facts", "Winner deleted")
	b.acknowledge("too late")
	b.see("dialog [role=alert]", "has changed since it was shown")
	expect(b.t, "the item", stateAtB(m, htmlKey), "held")
	b.press(kb.Escape)
	b.seeCount("dialog", 0)
}

func approves(b *browser, m *meshtest.Mesh) {
	b.click("#approve")
	b.see("dialog", htmlKey, "undo ch_loser, which ran in b", "the winner was deleted")
	expect(b.t, "can be sent unacknowledged", eval[bool](b, "document.querySelector('dialog form').checkValidity()"), false)
	b.acknowledge("<i>checked</i>")
	b.see("#state", "Queued")
	b.see(".history", "held → queued", "on-call", "<i>checked</i>")
	expect(b.t, "the item", stateAtB(m, htmlKey), "queued")
	b.fitsAPhone()
}

func retriesAndDismisses(b *browser, m *meshtest.Mesh) {
	m.B.DB.Exec(pgtest.Owner, "UPDATE idemesh.compensations SET state = 'dead' WHERE key_parts[3] = 'order-1'")
	b.press("3")
	b.seeCount("a.row", 2)
	b.choose("[name=state]", "dead")
	b.seeCount("a.row", 1)
	b.click("a.row")
	b.click("#retry")
	b.acknowledge("mended")
	b.see("#state", "Queued")
	b.seeCount("dialog", 0)
	b.click("#dismiss")
	b.see("dialog", "stay charged twice")
	b.acknowledge("refunded by hand")
	b.see(".facts", "Dismissed", "Closed by on-call")
	expect(b.t, "the item", stateAtB(m, "order-1"), "dismissed")
}

func dealsWithAnOverturnedItem(b *browser, m *meshtest.Mesh) {
	m.A.DB.Exec(pgtest.Owner, `
		INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, keep_until, attempts, later_verdict, overturned)
		VALUES ('doubt', 'in_doubt', 'done', 'lease_expired', '{}', ARRAY[E'a\u202Eb' || repeat('k', 2000)],
			'{"region": "a", "row": {"state": "pending"}}', 0, 1, 'late_write', true);
		INSERT INTO idemesh.attempts (compensation_id, number, via, kind, reason, outcome, status)
		VALUES ('doubt', 1, 'webhook', 'in_doubt', 'lease_expired', 'delivered', 204);
		INSERT INTO idemesh.evidence (compensation_id, operation, "row") VALUES ('doubt', 'update', '{"charge": 9007199254740993}')`)
	b.goTo("#/compensations/a/doubt")
	b.see("main", "aU+202Eb", "sent, and then overturned", "The row in a", "Late write 1", "9007199254740993", "Attempt 1: delivered", "HTTP 204")
	b.fitsAPhone()
	b.click("#dismiss")
	b.acknowledge("the refund was right")
	b.seeCount("main [role=alert], dialog", 0)
}

func pagesThrough(b *browser, m *meshtest.Mesh) {
	// a has recorded every second of these, and b every third.
	for i, r := range m.Regions {
		r.DB.Exec(pgtest.Owner, `
			INSERT INTO idemesh.conflicts (id, kind, rule, key, key_parts, loser, winner, detected_at)
			SELECT 'old-' || n, 'same_effect', 'later_completion', '{}', ARRAY[n::text], '{"region": "a"}', '{"region": "b"}',
				'2020-01-01Z'::timestamptz - n * interval '1 minute'
			FROM generate_series(1, 180) n WHERE n % $1 = 0`, i+2)
	}
	upTo := func(oldest int) string {
		var keys []string
		for n := 1; n <= oldest; n++ {
			if n%2 == 0 || n%3 == 0 {
				keys = append(keys, strconv.Itoa(n))
			}
		}
		return strings.Join(keys, "\n")
	}
	shown := func() string { return b.text("a.row") }
	b.goTo("#/conflicts?kind=same_effect")
	wait.Equal(b.t, "as much as both first pages cover", upTo(100), shown)
	b.see(".aside", "67 of at least 90")
	b.click("#older")
	wait.Equal(b.t, "each conflict once", upTo(180), shown)
	expect(b.t, "buttons for more", b.count("#older"), 0)

	for _, back := range []string{"history.back(), true", "document.querySelector('.title a').click(), true"} {
		b.click("[data-key=old-171] a")
		b.see(".title h2", "171")
		eval[bool](b, back)
		b.see("a.row:focus", "171")
		wait.Equal(b.t, "the list as it was left", upTo(180), shown)
	}
}

func seesASilentRegion(b *browser, m *meshtest.Mesh) {
	m.Isolate(m.B)
	b.goTo("#/compensations")
	b.see("main", "This list may lack what b holds.", "No open compensations in a.")
	b.press("1")
	b.see(`[data-link="b<a"].unknown`, "stale")
	b.see("#verdict", "what is owed is unknown", "The count lacks b.")
	expect(b.t, "good news from b", b.count(".stale .good"), 0)
	b.fitsAPhone()
}

func losesTheAgent(b *browser, m *meshtest.Mesh) {
	b.goTo("#/")
	b.seeCount(".matrix td.good", 2)
	m.A.Stop()
	b.see("#verdict", "are unknown", "The agent does not answer.")
	expect(b.t, "green figures", b.count(".good"), 0)
	m.A.Start()
	b.seeCount(".matrix td.good", 2)
}

func signsOut(b *browser, m *meshtest.Mesh) {
	const background = "getComputedStyle(document.body).backgroundColor"
	before := eval[string](b, background)
	b.click("#theme")
	b.open(m.A.AgentURL())
	b.see("nav", "Overview")
	expect(b.t, "the other theme outlasts a reload", eval[string](b, background) != before, true)
	b.click("#sign-out")
	b.seeCount("#token", 1)
	expect(b.t, "tokens kept", eval[int](b, "sessionStorage.length"), 0)
}
