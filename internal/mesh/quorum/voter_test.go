package quorum

import (
	"fmt"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func (r *region) copies(why cause) float64 {
	return testutil.ToFloat64(r.voter.copies.WithLabelValues(string(why)))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestARegionThatLostGrantsCopiesThemBeforeItVotes(t *testing.T) {
	for _, test := range []struct {
		name string
		why  cause
		// prepare returns what makes the region lose all that it commits from now on.
		prepare func(*testing.T, *region) (lose func())
	}{
		{"an empty database", causeNew, func(t *testing.T, r *region) func() {
			return func() { r.use(pgtest.New(t)) }
		}},
		{"a logical copy", causeReplaced, func(t *testing.T, r *region) func() {
			seat := pgtest.Value[string](r.db, "SELECT s::text FROM idemesh.quorum_seat s")
			return func() {
				r.use(pgtest.New(t))
				r.db.Exec(pgtest.Owner, "DELETE FROM idemesh.quorum_seat")
				r.db.Exec(pgtest.Owner, "INSERT INTO idemesh.quorum_seat SELECT ($1::text::idemesh.quorum_seat).*", seat)
			}
		}},
		{"a promoted standby", causeReplaced, func(t *testing.T, r *region) func() {
			standby, err := r.db.Server.Standby(t.Context())
			must(t, err)
			t.Cleanup(func() { _ = standby.Close() })
			must(t, standby.Stop(t.Context()))
			return func() {
				must(t, standby.Replace(t.Context(), r.db.Server))
				must(t, standby.Promote(t.Context()))
			}
		}},
		{"a disk snapshot", causeRewound, func(t *testing.T, r *region) func() {
			backup := t.TempDir()
			must(t, r.db.Server.Backup(t.Context(), backup))
			return func() { must(t, r.db.Server.Restore(t.Context(), backup)) }
		}},
	} {
		t.Run(test.name, func(t *testing.T) {
			m := newMesh(t)
			m.region("c").use(pgtest.NewOn(t, pgtest.NewServer(t, pgserver.Options{})))
			a, b, c := m.start("abc")
			lose := test.prepare(t, c)
			const beatOfC = "SELECT beat FROM idemesh.quorum_beats WHERE region = 'c'"
			saved := pgtest.Value[int64](c.db, beatOfC)
			wait.For(t, "b to hear from c", func() bool { return pgtest.Value[int64](b.db, beatOfC) > saved })
			m.awaitVoting("c")
			m.cut("a", "b")
			a.wins("k")

			// Only a has the grant now, and it is away. b and c must not win the key.
			a.stop()
			c.stop()
			lose()
			c.open("abc")
			b.lacksMajority("k")
			c.start("abc")
			wait.For(t, "c to notice", func() bool { return c.copies(test.why) > 0 })
			b.lacksMajority("k")
			c.lacksMajority("k")

			a.start("abc")
			m.awaitVoting("c")
			a.stop()
			b.losesTo("a", "k")
			b.wins("new")
		})
	}
}

func TestAGrantSurvivesACrashAndTheRegionVotesWithoutACopy(t *testing.T) {
	m := newMesh(t)
	// Left to these settings, a commit would sit in memory for ten seconds.
	lax := pgserver.Options{Settings: map[string]string{"synchronous_commit": "off", "wal_writer_delay": "10s"}}
	server := pgtest.NewServer(t, lax)
	m.region("c").use(pgtest.NewOn(t, server))
	a, b, c := m.start("abc")
	m.cut("a", "b")
	a.wins("k")
	server.Crash()
	a.stop()
	must(t, server.Restart(t.Context()))
	m.awaitVoting("c")
	b.losesTo("a", "k")
	b.wins("new")
	if n := c.copies(causeReplaced) + c.copies(causeRewound); n != 0 {
		t.Errorf("c made %v copies", n)
	}
}

func TestAVoteFromBeforeALossIsVoid(t *testing.T) {
	m := newMesh(t)
	_, b, c := m.start("abc")
	bid := change{action: castVote, question: question{entry: entry{Key: "k", Grant: protocol.Grant{Execution: "x", Round: 1, Expires: time.Now().Add(time.Hour).UnixMicro()}}}}
	early, err := c.voter.book.apply(t.Context(), []change{bid})
	must(t, err)
	c.use(pgtest.New(t))
	c.start("abc")
	m.awaitVoting("c")
	late, err := b.voter.book.apply(t.Context(), []change{bid})
	must(t, err)
	if !early[0].Granted || !late[0].Granted || protocol.Won(append(early, late...)) {
		t.Errorf("want two grants that do not win: %+v, %+v", early, late)
	}
}

func TestRegionsAreReplacedOneAtATimeAndNoGrantIsLost(t *testing.T) {
	m := newMesh(t)
	a, b, c := m.start("abc")
	m.cut("b", "ac")
	a.wins("k")
	// More than one page.
	many := make([]entry, pageSize+1)
	for i := range many {
		many[i] = entry{Key: digest(fmt.Sprint(i)), Grant: protocol.Grant{Execution: "x", Region: "a", Round: 1, Expires: time.Now().Add(time.Hour).UnixMicro()}}
	}
	must(t, a.voter.book.merge(t.Context(), mergeGrant, many...))
	m.heal()

	// Keys are granted throughout.
	a.start("abcd")
	a.wins("a has the new configuration")
	b.wins("b has the old one")
	m.start("abcd")

	// Both regions that granted the key go for good.
	c.stop()
	m.start("abd")
	a.stop()
	m.start("bd")
	d := m.regions["d"]
	d.losesTo("a", "k")
	d.wins("new")
	for _, r := range []*region{b, d} {
		if n := pgtest.Value[int](r.db, "SELECT count(*) FROM idemesh.quorum_grants WHERE execution = 'x'"); n != len(many) {
			t.Errorf("%s has %d of %d grants", r.name, n, len(many))
		}
	}
	d.stop()
	m.start("b")
	b.losesTo("a", "k")
	b.wins("alone")
}

func TestARegionCannotLowerTheMajorityByItself(t *testing.T) {
	m := newMesh(t)
	a, _, _ := m.start("abc")
	a.start("a")
	wait.For(t, "a to take its configuration", func() bool { return a.status().Changing })
	a.lacksMajority("k")
	a.start("abc")
	m.awaitVoting("a")
	a.wins("k")
}

func TestALeavingRegionHandsOnWhatItFreed(t *testing.T) {
	m := newMesh(t)
	a, _, c := m.start("abc")
	m.cut("b", "c")
	released := c.wins("released")
	c.wins("held")
	m.cut("a", "c")
	if released.Release() == nil {
		t.Fatal("the release crossed a cut")
	}
	must(t, m.link("a", "c").Heal()) // c still cannot tell a by itself.
	must(t, HandOn(t.Context(), a.node.Load(), "c", a.db.Pool(pgtest.Agent)))
	c.stop()
	_, b, _ := m.start("ab")
	b.wins("released")
	b.losesTo("c", "held")
}

func TestAnOperatorCanDemandACopy(t *testing.T) {
	m := newMesh(t)
	a, b, _ := m.start("ab")
	a.wins("k")
	b.stop()
	b.db.Exec(pgtest.Owner, "DELETE FROM idemesh.quorum_grants")
	must(t, Recopy(t.Context(), b.db.Pool(pgtest.Agent)))
	if b.status().Voting {
		t.Error("b still votes")
	}
	m.start("ab")
	if len(b.grants("k")) != 1 {
		t.Error("b lacks the grant")
	}
}
