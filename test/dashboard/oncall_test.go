package dashboard

import (
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp/kb"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// night is a mesh that gossips, with the person on call at a's dashboard and a colleague at b's.
type night struct {
	*meshtest.Mesh
	t             *testing.T
	me, colleague *browser
	// gossip has the link to each region's gossip port, and database is the link from a's agent to its database.
	gossip   []*loopback.Link
	database *loopback.Link
}

func (n *night) link(target string) *loopback.Link {
	link, err := loopback.NewLink(target)
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(link.Close)
	return link
}

// TestANightOnCall is one story. Each step goes on from where the last one ended.
func TestANightOnCall(t *testing.T) {
	n := &night{Mesh: meshtest.New(t, withOperators(meshtest.Options{})), t: t}
	for _, r := range n.Regions {
		n.gossip = append(n.gossip, n.link(r.Config.Listen.Gossip))
	}
	for _, r := range n.Regions {
		r.Config.LagSLO = 5 * time.Second
		for i, other := range n.Regions {
			entry := r.Config.Regions[other.Name]
			entry.Gossip = n.gossip[i].Addr()
			if r == n.A && other == n.A {
				n.database = n.link(r.DB.Server.Addr())
				entry.Database = r.DB.URLVia(n.database.Addr(), pgtest.Agent)
			}
			r.Config.Regions[other.Name] = entry
		}
	}
	n.Start()
	me := signIn(t, n.A)
	colleague := signInWith(t, n.B, operatorToken)
	for _, step := range []struct {
		name string
		play func(*night)
	}{
		{"a dashboard first opened after a cut says since when and what to do", opensAfterACut},
		{"a stale clear is refused, and a drain names the one that it replaces", clearsAStaleOverride},
		{"a drain to a region that is lost is red, with the action", losesTheTarget},
		{"the history has an expiry", seesAnExpiry},
		{"a stale dismissal does not cancel an approval", dismissesTooLate},
		{"a confirmed dialog cannot be cancelled, and a lost answer is found out", confirmsOnABadLine},
		{"part of a key leads to one sentence, which stays current", findsAKey},
		{"a key is found while the local database is down", findsAKeyWithoutTheDatabase},
	} {
		if !t.Run(step.name, func(t *testing.T) {
			n.t, n.me, n.colleague = t, &browser{t, me.ctx}, &browser{t, colleague.ctx}
			step.play(n)
		}) {
			break
		}
	}
}

func (n *night) awaitGossip(fromC float64) {
	wait.Equal(n.t, "whether a hears c's gossip", fromC, func() float64 { return n.A.Metric(`idemesh_gossip_alive{peer="c"}`) })
}

func opensAfterACut(n *night) {
	n.awaitGossip(1)
	n.me.see("h1", "The mesh is healthy")
	n.me.open("about:blank")
	n.colleague.open("about:blank")
	n.CatchUp()
	lastWell := time.Now()
	// Lag that was already past the SLO would rightly be part of the finding.
	wait.For(n.t, "the links to be well", func() bool {
		start := time.Now()
		n.CatchUp()
		return time.Since(start) < n.A.Config.LagSLO/3
	})
	n.Isolate(n.C)
	for _, link := range n.gossip {
		link.Cut()
	}
	cut := time.Now()
	n.awaitGossip(0)

	n.me.open(n.A.AgentURL())
	n.me.awaitOneFinding("c is down or cut off", "Since", "Cause:", "Next:", "In the runbook: Stream stopped")
	since, err := time.Parse(time.RFC3339Nano, eval[string](n.me, "document.querySelector('.findings time').dateTime"))
	if err != nil || since.Before(lastWell) || since.After(cut) {
		n.t.Errorf("it began at %v (%v), want from %v to %v", since, err, lastWell, cut)
	}
	n.me.shoot("opened-after-a-cut")
	n.me.click(".findings a.button")
	n.me.click("#weigh")
	n.me.see("dialog", "Send the traffic of c to ")
	n.me.click("dialog [type=button]")
	n.me.weighOverride(n.C, n.A)
	n.me.acknowledge("cut off")
	n.me.see("#receipts", "was set in a and b")
	n.me.goTo("#/")
	n.me.awaitOneFinding("c is down or cut off, and is drained to a")
}

func (b *browser) awaitOneFinding(texts ...string) {
	b.t.Helper()
	b.see(".findings li:only-child", texts...)
}

func clearsAStaleOverride(n *night) {
	n.Heal()
	n.me.awaitOneFinding("c is drained to a by an override", "on-call: cut off")
	n.me.click(".findings [data-clear=c]")
	n.me.see("dialog", "on-call drained c to a: cut off")

	n.colleague.open(n.B.AgentURL() + "/#/failover")
	n.colleague.weighOverride(n.C, n.B)
	n.colleague.see("dialog", "This replaces an override: on-call has drained c to a")
	n.colleague.shoot("drain-replaces")
	n.colleague.acknowledge("a is too busy")
	n.colleague.see("#receipts", "It replaces the one to a, by on-call")
	n.me.see(".overrides", "c → b")

	n.me.acknowledge("back")
	n.me.see("dialog [role=alert]", "This was refused", "payments has drained c to b", "a is too busy")
	expect(n.t, "overrides", overridesIn(n.A), 1)
	n.me.click("dialog [type=button]")
}

func losesTheTarget(n *night) {
	n.B.Stop()
	n.me.see(".findings li:only-child:has(.icon.bad)", "b is down or cut off, and the traffic of c is sent to b", "Requests that arrive in c fail")
	n.me.shoot("target-lost")
	n.me.click(".findings [data-clear=c]")
	n.me.acknowledge("b is gone")
	n.me.see("#receipts", "was cleared in a")
	n.B.Start()
}

func seesAnExpiry(n *night) {
	response, _ := ask(n.t, n.A, operatorToken, "POST", "/v1/overrides", `{"from": "c", "to": "a", "reason": "a drill", "ttl": "200ms", "force": true}`)
	expect(n.t, "the status", response.StatusCode, 200)
	n.me.goTo("#/failover")
	n.me.see(".history tbody tr:first-child", "Expired: c serves again")
	n.me.shoot("expired")
}

// The key's item is in b, and held since the amounts differ.
func dismissesTooLate(n *night) {
	n.CutFeeds()
	charge(n.B, "order-1041", "ch_first", 500)
	charge(n.C, "order-1041", "ch_second", 900)
	charge(n.C, "order-10412", "ch_other", 100)
	n.Heal()
	n.Converge()
	for _, b := range []*browser{n.me, n.colleague} {
		b.goTo("#/compensations")
		b.click("a.row")
	}
	n.me.click("#dismiss")
	n.colleague.click("#approve")
	n.colleague.see("dialog", "undo ch_first, which ran in b", "ch_second is left as it is")
	n.colleague.shoot("approve-names-the-charge")
	n.colleague.acknowledge("one order, two charges")
	n.colleague.see("#state", "Queued")

	n.me.acknowledge("both were meant")
	n.me.see("dialog [role=alert]", "This was refused", "is now queued", "as decided by payments")
	expect(n.t, "the item", stateAtB(n.Mesh, "order-1041"), "queued")
	n.me.shoot("dismissal-refused")
	n.me.click("dialog [type=button]")
}

// loseNextChange has the page's next change under a path reach the agent only once release() is called, and then loses the answer.
func (b *browser) loseNextChange(under string) {
	eval[bool](b, `((send) => {
		const released = new Promise((resolve) => { window.release = resolve; });
		window.fetch = async (path, options) => {
			if (options.method === 'GET' || !path.includes(%s)) return send(path, options);
			window.fetch = send;
			await released;
			await send(path, {...options, signal: null});
			throw new TypeError('lost');
		};
		return true;
	})(window.fetch)`, under)
}

func confirmsOnABadLine(n *night) {
	addHeld(n.A, "relocked", 1)
	n.me.goTo("#/compensations/a/relocked1")
	n.me.click("#dismiss")
	n.me.loseNextChange("decisions")
	n.me.acknowledge("refunded by hand")
	n.me.press(kb.Escape + kb.Escape)
	n.me.see("dialog[open]", "can no longer be cancelled")
	expect(n.t, "buttons that work", n.me.count("dialog button:enabled"), 0)
	eval[bool](n.me, "release(), true")
	n.me.see("dialog [role=alert]", "This may have taken effect")
	n.me.click("dialog [type=submit]")
	n.me.see("dialog [role=alert]", "is now dismissed", "as decided by on-call")
	n.me.click("dialog [type=button]")
}

func (b *browser) search(text string, want int) {
	b.t.Helper()
	b.goTo("#/keys")
	b.see("main", "Search for a key")
	b.fill("#search", text+kb.Enter)
	b.seeCount("a.row", want)
}

func findsAKey(n *night) {
	n.me.search("order-1041", 2)
	expect(n.t, "the keys", n.me.text("a.row"), "order-1041\norder-10412")
	n.me.shoot("key-matches")
	n.me.click("a.row")
	n.me.see("#answer", "Charged twice: ch_second in c stands, and ch_first in b is queued to be undone.")
	n.B.DB.Exec(pgtest.Owner, "UPDATE idemesh.compensations SET state = 'done', undo_id = 're_1'")
	n.me.see("#answer .good", "ch_first in b was undone at ", " by re_1.")
	n.me.see(".timeline", "payments approved the compensation", "one order, two charges")
	expect(n.t, "whether the time line has a date", strings.Count(n.me.text(".timeline .at"), "-") >= 2, true)
	expect(n.t, "whether the refunded charge is green", n.me.count("[data-what=ended][data-region=b] .good"), 0)
	n.me.shoot("key-charged-twice")
	expect(n.t, "what the command finds", n.A.Command("keys", "find", "412", "acme"), "acme / payment.capture / order-10412\n")
}

func findsAKeyWithoutTheDatabase(n *night) {
	n.database.Cut()
	n.me.search("1041", 2)
	n.me.see("main", "This lacks the keys that only a holds")
	n.me.click("a.row[href$='order-1041']")
	n.me.see("#answer", "Charged twice: ch_second in c stands", "This lacks what is in a.")
	n.me.goTo("#/")
	n.me.awaitOneFinding("a cannot read its database", "Drain a")
	n.me.shoot("database-down")
}
