//go:build long

package dashboard

import (
	"crypto/rand"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// trade makes payments, to give the charts something to show.
func trade(m *meshtest.Mesh, length time.Duration) {
	for start := time.Now(); time.Since(start) < length; time.Sleep(100 * time.Millisecond) {
		for _, r := range m.Regions {
			charge(r, rand.Text(), rand.Text(), 500)
		}
	}
}

// TestEveryPageFitsAPhoneLong leaves pictures of the pages if run with -artifacts.
func TestEveryPageFitsAPhoneLong(t *testing.T) {
	m := startMesh(t, meshtest.Options{Names: []string{"us-east", "eu-west", "ap-south"}, Dedicated: true})
	b := newBrowser(t)
	b.open(m.A.AgentURL())
	b.fill("#token", "wrong\r")
	b.see("main", "not one of this agent’s tokens")
	b.shoot("sign-in")
	b.fill("#token", token+"\r")
	trade(m, 10*time.Second)
	b.see("#verdict", "The mesh is healthy, and")
	b.shoot("overview-healthy")
	b.goTo("#/compensations")
	b.see("main", "No open compensations")
	b.shoot("compensations-none")

	m.CutFeeds()
	for i, key := range []string{"order-1041", "0b6f1c52-7d0e-4a39-9c57-3f1be4a7d210", htmlKey, "order\u202e-77\t"} {
		charge(m.Regions[i%2], key, "ch_3Nq"+rand.Text()[:12], 4200)
		charge(m.C, key, "ch_3Nq"+rand.Text()[:12], 4200+i%2*800)
	}
	trade(m, 10*time.Second)
	m.Heal()
	m.Converge()
	b.seeCount("a.row", 4)
	m.A.DB.Exec(pgtest.Owner, "UPDATE idemesh.compensations SET state = 'dead' WHERE key_parts[3] = 'order-1041'")
	b.see("#verdict", "1 dead")
	b.shoot("compensations")
	b.goTo("#/conflicts")
	b.seeCount("a.row", 4)
	b.shoot("conflicts")
	b.click("a.row")
	b.see("#compensation", "Open it")
	b.shoot("conflict")
	b.goTo("#/compensations?state=held")
	b.click("a.row")
	b.see("#state", "Held")
	b.shoot("compensation")
	b.click("#approve")
	b.shoot("approve")
	b.click("dialog [type=button]")

	m.Isolate(m.C)
	b.goTo("#/")
	b.see("#verdict", "is down or cut off")
	b.see(".matrix", "stale")
	b.shoot("overview-cut")
	b.goTo("#/conflicts")
	b.see("main", "may lack")
	b.shoot("conflicts-cut")
	b.goTo("#/failover")
	b.weighOverride(m.C, m.A)
	b.see("dialog", "Does not answer")
	b.shoot("drain")
	b.acknowledge("the provider reports a regional outage")
	b.see(".history", "Set")
	b.shoot("failover")

	b.goTo("#/")
	m.B.DB.Server.Crash()
	b.see("main", "cannot read its database")
	b.shoot("overview-database-down")
	m.A.Stop()
	b.see("#verdict", "are unknown")
	b.shoot("overview-agent-gone")
}
