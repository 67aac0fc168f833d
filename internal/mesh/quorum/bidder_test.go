package quorum

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestAKeyIsHeldUntilItsHolderReleasesIt(t *testing.T) {
	a, b, c := newMesh(t).start("abc")
	key := keytable.NewKey("tenant", "scope", strings.Repeat("é'\\", 5000))
	hold := a.wins(key)
	for _, r := range []*region{a, b, c} {
		r.losesTo("a", key)
	}
	b.wins(keytable.NewKey("tenant", "scope", "another"))
	if err := hold.Release(); err != nil {
		t.Fatal(err)
	}
	c.wins(key)
	if err := hold.Release(); err != nil {
		t.Fatal(err)
	}
	a.losesTo("c", key)
}

func TestSimultaneousBidsHaveExactlyOneWinner(t *testing.T) {
	for _, bidding := range []string{"abc", "ab"} {
		t.Run(bidding+" of three regions are up", func(t *testing.T) {
			m := newMesh(t)
			a, b, c := m.start("abc")
			if bidding == "ab" {
				m.between("c", "ab", (*loopback.Link).Hang)
			}
			// Each region hears its own bid first, so the votes split.
			m.between("a", "bc", func(l *loopback.Link) { l.Delay(10 * time.Millisecond) })
			m.between("b", "c", func(l *loopback.Link) { l.Delay(10 * time.Millisecond) })
			var winners [20]atomic.Int32
			var bids sync.WaitGroup
			for i := range winners {
				for name := range strings.SplitSeq(bidding+bidding, "") {
					bids.Go(func() {
						_, err := m.regions[name].bidder.Acquire(keytable.Key(fmt.Sprint(i)), time.Hour)
						if err == nil {
							winners[i].Add(1)
						} else if _, lost := errors.AsType[*HeldError](err); !lost {
							t.Error(err)
						}
					})
				}
			}
			bids.Wait()
			for i := range winners {
				if n := winners[i].Load(); n != 1 {
					t.Errorf("key %d has %d winners", i, n)
				}
			}
			if testutil.ToFloat64(a.bidder.splits)+testutil.ToFloat64(b.bidder.splits)+testutil.ToFloat64(c.bidder.splits) == 0 {
				t.Error("no vote was split")
			}
		})
	}
}

func TestOnlyTheMajoritySideOfAPartitionWinsKeys(t *testing.T) {
	m := newMesh(t)
	a, b, c := m.start("abc")
	m.cut("c", "ab")
	c.lacksMajority("k")
	a.wins("k")
	c.lacksMajority("k")

	// The holder is gone, and only one of the others knows its grant.
	m.heal()
	a.stop()
	c.losesTo("a", "k")
	b.losesTo("a", "k")
	c.wins("new")
}

func TestTwoRegionsAreBothNeeded(t *testing.T) {
	m := newMesh(t)
	a, b, _ := m.start("ab")
	a.wins("k")
	b.stop()
	a.lacksMajority("new")
	if Warning(2) == "" || Warning(3) != "" {
		t.Errorf("warnings for two and three regions: %q, %q", Warning(2), Warning(3))
	}
}

func TestSilentPeersEndInNoMajority(t *testing.T) {
	m := newMesh(t)
	a, _, _ := m.start("abc")
	options := a.bidder.options
	options.Timeout, options.Registerer = 100*time.Millisecond, prometheus.NewRegistry()
	a.bidder = NewBidder(options)
	defer a.bidder.Close()
	m.between("a", "bc", (*loopback.Link).Hang)
	a.lacksMajority("k")
}

func TestAReleaseReachesAPeerThatWasCutOff(t *testing.T) {
	m := newMesh(t)
	a, _, c := m.start("abc")
	hold := a.wins("k")
	wait.For(t, "c to grant", func() bool { return len(c.grants("k")) == 1 })
	m.cut("c", "ab")
	_ = hold.Release()
	a.start("abc")
	m.heal()
	wait.For(t, "c to free the key", func() bool { return len(c.grants("k")) == 0 })
	wait.Equal(t, "nothing left to send", 0, func() int { return pgtest.Value[int](a.db, "SELECT count(*) FROM idemesh.quorum_unsent") })
}

func TestLateMessagesNeitherReviveNorFreeTheWrongGrant(t *testing.T) {
	a, _, _ := newMesh(t).start("a")
	expires := time.Now().Add(time.Hour).UnixMicro()
	bid := func(execution string, round int32) protocol.Grant {
		return protocol.Grant{Execution: execution, Region: "a", Round: round, Expires: expires}
	}
	x1, x2, y := bid("x", 1), bid("x", 2), bid("y", 1)
	for i, message := range []struct {
		grant   protocol.Grant
		granted bool
	}{
		{grant: x1.GivenBack()}, {x1, false}, // The give-back overtook its request.
		{x2, true}, {x2, true},
		{grant: x1.GivenBack()}, {y, false},
		{grant: x2.Ended()}, {x2, false}, {y, true},
		{grant: x2.Ended()}, {bid("z", 1), false},
	} {
		do := castVote
		if message.grant.Freed {
			do = mergeGrant
		}
		votes, err := a.voter.book.apply(t.Context(), changesOf(do, []entry{{Key: "k", Grant: message.grant}}))
		if err != nil || votes[0].Granted != message.granted {
			t.Fatalf("message %d: got %+v, %v; want granted = %v", i, votes, err, message.granted)
		}
	}
}

func TestAGrantEndsWithItsKeyAndNoSooner(t *testing.T) {
	m := newMesh(t)
	a, b, c := m.start("abc")
	for _, key := range []keytable.Key{"live", "expired", "long expired"} {
		a.wins(key)
		for _, r := range m.regions {
			wait.For(t, "the grant", func() bool { return len(r.grants(key)) == 1 })
		}
	}
	for _, r := range m.regions {
		const age = "UPDATE idemesh.quorum_grants SET expires = expires - $2::bigint WHERE key = $1"
		r.db.Exec(pgtest.Owner, age, string(digestOf("expired")), (61 * time.Minute).Microseconds())
		r.db.Exec(pgtest.Owner, age, string(digestOf("long expired")), (3 * time.Hour).Microseconds())
	}
	wait.Equal(t, "the purge", 2, func() int { return pgtest.Value[int](c.db, "SELECT count(*) FROM idemesh.quorum_grants") })
	b.losesTo("a", "live")

	for name, asked := range map[keytable.Key]time.Time{"live": time.Now().Add(2 * time.Hour), "expired": time.Now().Add(-time.Hour)} {
		late := entry{Key: digestOf(name), Grant: protocol.Grant{Execution: "skewed", Round: 1, Expires: time.Now().Add(9 * time.Hour).UnixMicro()}}
		votes, err := c.voter.book.apply(t.Context(), []change{{castVote, question{late, asked.UnixMicro()}}})
		if err != nil || votes[0].Granted {
			t.Errorf("%s key, expired by one clock of two: got %+v, %v", name, votes, err)
		}
	}
	b.wins("expired")
}

func TestAnOperatorFreesOnlyTheGrantsThatWereRead(t *testing.T) {
	m := newMesh(t)
	a, b, c := m.start("abc")
	a.wins("k")
	wait.For(t, "the grant", func() bool { return len(b.grants("k")) == 1 && len(c.grants("k")) == 1 })
	a.stop()
	read := b.grants("k")
	free := func() {
		if err := Free(t.Context(), b.db.Pool(pgtest.Agent), "k", read); err != nil {
			t.Fatal(err)
		}
	}
	free()
	wait.For(t, "c to hear of it", func() bool { return len(c.grants("k")) == 0 })
	c.wins("k")
	free()
	b.losesTo("c", "k")
}
