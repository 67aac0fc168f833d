package quorum

import (
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func (r *region) awaitFreed(key keytable.Key) {
	r.mesh.t.Helper()
	for _, other := range r.mesh.regions {
		wait.Equal(r.mesh.t, "the grants in "+other.name, 0, func() int { return len(other.grants(key)) })
	}
}

func TestARestartedAgentFreesOnlyTheBidsThatCanNoLongerStart(t *testing.T) {
	m := newMesh(t)
	a, b, _ := m.start("abc")
	a.wins("started")
	unused, slow, released := a.acquires("unused"), a.acquires("slow"), a.wins("released")
	must(t, released.Abandon(t.Context(), func(pgx.Tx) error { return nil }))

	// This claim commits only after the agent has freed the others.
	must(t, slow.Start(t.Context(), func(pgx.Tx) error {
		a.start("abc")
		a.awaitFreed("unused")
		a.awaitFreed("released")
		return nil
	}))
	if err := unused.Start(t.Context(), func(pgx.Tx) error { panic("a freed bid claims") }); !errors.Is(err, ErrAbandoned) {
		t.Errorf("starting a freed bid: %v", err)
	}
	must(t, a.voter.freeUnused(t.Context()))
	b.wins("unused")
	b.wins("released")
	b.losesTo("a", "started")
	b.losesTo("a", "slow")
}

func TestABidThatWasOpenBeforeALossIsNeitherFreedNorStarted(t *testing.T) {
	m := newMesh(t)
	a, b, _ := m.start("abc")
	hold := a.acquires("k")
	a.stop()
	must(t, Recopy(t.Context(), a.db.Pool(pgtest.Agent)))
	a.start("abc")
	m.awaitVoting("a")
	wait.Equal(t, "the bid's step", "unchecked", func() string { return pgtest.Value[string](a.db, "SELECT step FROM idemesh.quorum_grants") })
	if err := hold.Start(t.Context(), nil); !errors.Is(err, ErrAbandoned) {
		t.Errorf("starting it: %v", err)
	}
	b.losesTo("a", "k")
}

func TestNoPeerHearsOfABidThatItsRegionCannotRecord(t *testing.T) {
	m := newMesh(t)
	a, b, _ := m.start("abc")
	a.open("abc")
	a.db.Exec(pgtest.Owner, "UPDATE idemesh.quorum_seat SET server = 'one that has since restarted'")
	if _, err := a.bidder.Acquire("k", time.Hour); !errors.Is(err, errUnverified) {
		t.Errorf("a bid on an unchecked database: %v", err)
	}
	b.wins("k")
}
