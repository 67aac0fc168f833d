package dashboard

import (
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func (b *browser) weighOverride(from, to *meshtest.Region) {
	b.t.Helper()
	b.choose("[name=from]", from.Name)
	b.choose("[name=to]", to.Name)
	b.click("#weigh")
}

func overridesIn(r *meshtest.Region) int {
	return pgtest.Value[int](r.DB, "SELECT count(*) FROM idemesh.overrides")
}

// setsAnOverride drains b, which is cut off.
func setsAnOverride(b *browser, m *meshtest.Mesh) {
	b.press("4")
	b.weighOverride(m.B, m.B)
	b.see("[role=alert]", "would be a loop")
	b.weighOverride(m.B, m.A)
	b.see("dialog", "Send the traffic of b to a?", "For 1 hour", "Does not answer", "will run again if it is retried")
	b.fill("dialog [name=note]", "not yet")
	b.click("dialog [type=submit]")
	expect(b.t, "what holds the dialog back", b.count("dialog [type=checkbox]:invalid"), 1)
	expect(b.t, "overrides before the acknowledgement", overridesIn(m.A), 0)

	b.acknowledge("<b>flood</b>")
	b.see("#receipts", "was set in a.", "had not reached b")
	b.see(".overrides", "b → a", "<b>flood</b>", "by on-call", "in 60 min")
	expect(b.t, "overrides", overridesIn(m.A), 1)
	b.fitsAPhone()
}

func clearsTheOverride(b *browser, m *meshtest.Mesh) {
	b.click("[data-clear=b]")
	b.see("dialog", "b is not known to have caught up")
	b.click("dialog [type=button]")

	m.Heal()
	b.goTo("#/")
	b.see("main", "Drained to a")
	b.see("#verdict", "needs attention", "b is drained to a by an override")
	b.click("[data-clear=b]")
	b.acknowledge("dry again")
	b.see("#receipts", "was cleared in a and b.")
	wait.Equal(b.t, "overrides in b", 0, func() int { return overridesIn(m.B) })
	b.goTo("#/failover")
	b.see("main", "No override is in force.", "Set b → a", "Cleared: b serves again", "dry again")
}
