package dashboard

import (
	"log/slog"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestTheKeysPageListsTheKeysThatWaitForAPerson(t *testing.T) {
	m := startMesh(t, meshtest.Options{Regions: 2})
	node, err := peer.FromConfig(m.B.Config)
	if err != nil {
		t.Fatal(err)
	}
	defer node.Close()
	bidder := quorum.NewBidder(quorum.Options{
		Region: "b", Peers: []string{"a"}, Pool: m.B.DB.Pool(pgtest.Agent), Node: node, Timeout: wait.Patience, Logger: slog.New(slog.DiscardHandler),
	})
	defer bidder.Close()
	// b starts the key, which has no row when its database counts as restored.
	wait.NoError(t, "b to win the key", func() error {
		hold, err := bidder.Acquire(keytable.NewKey("acme", "payment.capture", htmlKey), 24*time.Hour)
		if err != nil {
			return err
		}
		return hold.Start(t.Context(), nil)
	})
	m.B.Command("quorum", "recopy")

	b := signIn(t, m.A)
	b.goTo("#/keys")
	b.see("table.waiting", htmlKey, "acme / payment.capture", "may have been lost", "in 24 h")
	b.shoot("waiting")
	b.fitsAPhone()
	b.click("table.waiting a[href^='#/compensations/b/']")
	b.see("main", "In doubt", "may have been lost")

	b.goTo("#/keys")
	b.seeCount("table.waiting tbody tr", 1)
	m.A.Command("keys", "release", "--force", "acme", "payment.capture", htmlKey)
	b.seeCount("table.waiting", 0)
	m.B.Stop()
	b.see("main", "The keys that wait in b are unknown.")
}
