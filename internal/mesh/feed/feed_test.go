package feed

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestAPeerThatIsHeardHasGivenAllThatItCommitted(t *testing.T) {
	regions := newMesh(t, pgtest.New(t), pgtest.New(t))
	a, b := regions[0], regions[1]
	a.pay("old ", 2500, 10)
	a.start()
	b.start()
	b.hears(a)
	b.has(2500)

	a.pay("new ", 10, 10)
	b.hears(a)
	b.has(2510)

	// Both run one key during a cut. a's backlog is more than it keeps in memory.
	for _, link := range []*loopback.Link{a.links["b"], b.links["a"]} {
		link.Cut()
	}
	a.pay("raced ", 1, 10)
	b.pay("raced ", 1, 10)
	a.pay("large ", 3*outboxBytes>>20, 1<<19)
	wait.For(t, "lag to grow", func() bool {
		lag, _ := b.feeds.Lag("a")
		return lag > 500*time.Millisecond
	})
	a.must(a.links["b"].Heal())
	b.must(b.links["a"].Heal())
	hearEachOther(a, b)
	for _, r := range regions {
		r.has(2511 + 3*outboxBytes>>20)
		if charge := pgtest.Value[string](r.db, "SELECT charge FROM keys WHERE key = 'raced 1'"); charge != "braced 1" {
			t.Errorf("%s shows %q", r.name, charge)
		}
		if slots := pgtest.Value[int](r.db, "SELECT count(*) FROM pg_replication_slots WHERE database = current_database()"); slots != 1 {
			t.Errorf("%s has %d slots", r.name, slots)
		}
	}
}

func TestAPeerThatTakesNothingIsServedFromTheLedger(t *testing.T) {
	regions := startMesh(t, 2)
	a, b := regions[0], regions[1]
	b.links["a"].HangOneWay(loopback.ToClient)
	const keys = 6 * outboxBytes >> 20
	a.pay("large ", keys, 1<<19)
	a.hears(b)
	wait.Equal(t, "a to capture its writes", keys, func() int {
		return pgtest.Value[int](a.db, "SELECT count(*) FROM idemesh.ledger WHERE octet_length(entry) > 1 << 19")
	})
	box := a.feeds.term.Load().outbox
	box.mu.Lock()
	if box.size > outboxBytes {
		t.Errorf("a holds %d bytes for a peer that reads none", box.size)
	}
	box.mu.Unlock()
	b.must(b.links["a"].Heal())
	b.hears(a)
	b.has(keys)
}

func TestAThirdRegionsVersionsArePassedOn(t *testing.T) {
	regions := startMesh(t, 3)
	a, b, c := regions[0], regions[1], regions[2]
	a.links["c"].Cut()
	c.pay("k", 5, 10)
	wait.Equal(t, "a to get c's keys from b", 5, a.results)

	// Once the link is back, each region again sends only its own.
	a.must(a.links["c"].Heal())
	round := 0
	wait.For(t, "b to leave out a key of c's", func() bool {
		round++
		hearEachOther(regions...)
		a.hears(b)
		before := a.links["b"].Bytes(loopback.ToClient)
		c.pay(fmt.Sprint(round, " large"), 1, 1<<18)
		b.hears(c)
		a.hears(b)
		return a.links["b"].Bytes(loopback.ToClient)-before < 1<<18
	})
}

func TestAKeysRetiredVersionsAreNotSentToAndFro(t *testing.T) {
	regions := newMesh(t, pgtest.New(t), pgtest.New(t), pgtest.New(t))
	a, b := regions[0], regions[1]
	a.start()
	b.start()
	// The third region is away, so each of these two asks the other for all that it has.
	hearEachOther(a, b)
	wait.For(t, "a to miss c", func() bool { return time.Since(a.feeds.term.Load().began) > 2*a.feeds.PassOnAfter })
	a.db.Exec(pgtest.App, "DO $$ BEGIN FOR i IN 1..100 LOOP INSERT INTO keys (key) VALUES ('hot'); COMMIT; DELETE FROM keys; COMMIT; END LOOP; END $$")
	seqs := func() int {
		return pgtest.Value[int](a.db, "SELECT seq FROM idemesh.capture") + pgtest.Value[int](b.db, "SELECT seq FROM idemesh.capture")
	}
	wait.For(t, "both ledgers to come to rest", func() bool {
		before := seqs()
		hearEachOther(a, b)
		hearEachOther(a, b)
		return seqs() == before
	})
	if retired := pgtest.Value[int](a.db, "SELECT count(*) FROM idemesh.retired"); retired == 0 {
		t.Error("no version was retired")
	}
}

func TestANewLeaderGoesOnWhereTheLastStopped(t *testing.T) {
	regions := startMesh(t, 2)
	a, b := regions[0], regions[1]
	a.pay("large", 1, 4<<20)
	b.hears(a)
	wait.For(t, "b to store its position", func() bool {
		return pgtest.Value[int](b.db, "SELECT all_seq FROM idemesh.peers") == pgtest.Value[int](a.db, "SELECT seq FROM idemesh.capture")
	})
	before := b.links["a"].Bytes(loopback.ToClient)

	a.stop()
	a.pay("meanwhile ", 3, 10)
	a.start(a.agent())
	b.start(b.agent())
	hearEachOther(a, b)
	b.has(4)
	if sent := b.links["a"].Bytes(loopback.ToClient) - before; sent > 4<<20 {
		t.Errorf("a sent %d bytes, so it began again", sent)
	}
}

func TestARestoredRegionGetsItsLostWritesBackAndPassesThemOn(t *testing.T) {
	server := pgtest.NewServer(t, pgserver.Options{})
	regions := newMesh(t, pgtest.NewOn(t, server), pgtest.New(t), pgtest.New(t))
	a, b, c := regions[0], regions[1], regions[2]
	for _, r := range regions {
		r.start()
	}
	hearEachOther(regions...)
	backup := t.TempDir()
	a.must(server.Backup(t.Context(), backup))

	// Only b hears of these.
	c.stop()
	c.links["b"].Cut()
	a.pay("lost ", 20, 10)
	b.hears(a)
	b.has(20)

	// The restored ledger gives out the same numbers again, and more, before b comes back.
	b.links["a"].Cut()
	a.links["b"].Cut()
	a.must(server.Restore(t.Context(), backup))
	a.pay("new ", 100, 10)
	c.start()
	c.hears(a)
	c.has(100)
	b.must(b.links["a"].Heal())
	a.must(a.links["b"].Heal())
	hearEachOther(a, b)
	c.hears(a)
	for _, r := range regions {
		r.has(120)
	}
}

// A key that changes moves to the end of the feed. If the change is lost, the key is back among the pages that the reader has had.
func TestAKeyWhoseLastChangeIsLostReachesAPeerThatWasCatchingUp(t *testing.T) {
	primary := pgtest.NewServer(t, pgserver.Options{})
	regions := newMesh(t, pgtest.NewOn(t, primary), pgtest.New(t))
	a, b := regions[0], regions[1]
	standby, err := primary.Standby(t.Context())
	a.must(err)
	t.Cleanup(func() { _ = standby.Close() })
	replica := pgtest.Use(t, pgserver.Database{Server: standby, Name: a.db.Name})
	holds := func(db *pgtest.DB, size, keys int) {
		wait.Equal(t, "the keys in the ledger", keys, func() int {
			return pgtest.Value[int](db, "SELECT count(*) FROM idemesh.ledger WHERE octet_length(entry) > $1", size)
		})
	}
	a.start()
	a.pay("first ", 1, 1<<10)
	holds(a.db, 1<<10, 1)
	a.pay("large ", 6, 1<<19)
	holds(replica, 1<<19, 6)
	a.must(standby.Stop(t.Context()))
	a.db.Exec(pgtest.App, "UPDATE keys SET body = repeat('y', 1 << 19) WHERE key = 'first 1'")
	holds(a.db, 1<<19, 7)

	// b gets one page.
	options := b.agent().Ledger
	options.Committed = func(ledger.Commit) {}
	w, err := ledger.Open(t.Context(), options)
	b.must(err)
	cut := errors.New("cut")
	if err := a.feeds.serve(t.Context(), "b", request{All: true}, func(frame []byte) error {
		h, keys, err := decodeFrame(frame)
		b.must(errors.Join(err, w.Merge(t.Context(), keys)))
		_, err = cursor{own: h.Position, all: h.Position, tables: "default"}.save(t.Context(), w, "a", marker{})
		b.must(err)
		return cut
	}); !errors.Is(err, cut) {
		t.Fatal(err)
	}
	w.Close()

	a.stop()
	a.must(standby.Replace(t.Context(), primary))
	a.must(standby.Promote(t.Context()))
	a.start()
	b.start()
	b.hears(a)
	b.has(7)
}

func TestAPeerThatDiffersIsRefusedWithTheCause(t *testing.T) {
	regions := newMesh(t, pgtest.New(t), pgtest.New(t))
	a, b := regions[0], regions[1]
	b.db.Exec(pgtest.Owner, `UPDATE idemesh.tables SET mapping = mapping || '{"effect": "body"}'`)
	a.start()
	b.start()
	a.pay("k", 1, 10)
	b.logs("table.effect")
	b.has(0)

	_, err := peer.Call[welcome](t.Context(), b.feeds.Node, "a", greetCall, greeting{Format: keytable.Format + 1})
	if err == nil || !strings.Contains(err.Error(), "format") {
		t.Errorf("a reader of another format got %v", err)
	}
	b.migrate(mapping)
	b.hears(a)
	b.has(1)
}

func TestAMalformedFrameIsRefused(t *testing.T) {
	table := &keytable.Table{Mapping: keytable.Mapping{Key: []string{"key"}, Expires: "until"}}
	frame := func(key string, v crdt.Version) []byte {
		return encodeFrame(header{Head: ledger.Head{Clock: 7}}, appendKey(nil, keytable.Key(key), ledger.EncodeVersions(keytable.Key(key), []crdt.Version{v})))
	}
	read := func(frame []byte) (header, []ledger.Incoming, error) {
		h, keys, err := decodeFrame(frame)
		for _, in := range keys {
			err = errors.Join(err, ledger.CheckVersions(table, in))
		}
		return h, keys, err
	}
	row := crdt.Row{Columns: []string{"key", "until"}, Values: [][]byte{[]byte("k"), nil}}
	good := frame("k", crdt.Version{Row: row})
	if h, keys, err := read(good); err != nil || h.Clock != 7 || len(keys) != 1 {
		t.Fatalf("got %v, %v, %v", h, keys, err)
	}
	bad := [][]byte{
		frame("other", crdt.Version{Row: row}), frame("k", crdt.Version{State: 9, Row: row}),
		frame("k", crdt.Version{Row: crdt.Row{Columns: row.Columns[1:], Values: row.Values[1:]}}), append(slices.Clone(good), 0),
	}
	for size := range good {
		if size != len(encodeFrame(header{Head: ledger.Head{Clock: 7}}, nil)) {
			bad = append(bad, good[:size])
		}
	}
	for _, data := range bad {
		if _, _, err := read(data); err == nil {
			t.Errorf("%q was taken for a frame", data)
		}
	}
}

func TestACopyThatReadsUnderARegionsNameIsRefused(t *testing.T) {
	regions := startMesh(t, 2)
	a, b := regions[0], regions[1]
	wait.For(t, "a to refuse the copy", func() bool {
		_, err := peer.Call[crdt.Place](t.Context(), b.feeds.Node, "a", markerCall, markerRequest{Lineage: "a copy", Acknowledged: crdt.Never})
		return err != nil && strings.Contains(err.Error(), "--cloned")
	})
	if acknowledged := pgtest.Value[int64](a.db, "SELECT acknowledged FROM idemesh.readers"); acknowledged == crdt.Never {
		t.Error("the copy has moved a's horizon")
	}
}

func TestClocksThatAreSureToDifferCountWithTheErrorOfTheirReading(t *testing.T) {
	start := time.Now()
	at := func(clock, asked, answered time.Duration) reading {
		return reading{clock.Microseconds(), start.Add(asked), start.Add(answered)}
	}
	const ms = time.Millisecond
	here := at(100*ms, 100*ms, 102*ms)
	for there, want := range map[reading]time.Duration{
		at(1*ms, 0, 90*ms): 0, at(90*ms, 0, 90*ms): 0, at(590*ms, 0, 90*ms): 592 * ms, at(-502*ms, 0, 90*ms): 592 * ms,
	} {
		if got := skew(here, there); got != want.Microseconds() || skew(there, here) != got {
			t.Errorf("a clock that showed %d µs differs by %d µs, want %v", there.clock, got, want)
		}
	}
}
