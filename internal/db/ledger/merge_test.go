package ledger

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestAMergeWaitsForAWriteThatCaptureHasNotSeen(t *testing.T) {
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable)
	b.app(claim("taken"))
	a.hear(b)
	a.catchUp()

	a.app(claim("raced"), complete("raced", "ch_a"), complete("taken", "ch_a"))
	b.app(claim("raced"), complete("raced", "ch_b"), complete("taken", "ch_b"))
	a.hear(b)
	if charges := pgtest.Column[string](a.db, "SELECT charge FROM keys"); !slices.Equal(charges, []string{"ch_a", "ch_a"}) {
		t.Fatalf("a merge replaced rows that the ledger did not have yet: %q", charges)
	}
	b.hear(a)
	for _, r := range []*region{a, b} {
		r.shows("raced completed ch_b", "taken completed ch_a")
	}
	a.owes("raced ch_a: plain")
	b.owes("taken ch_b: taken_over")
}

func TestAClaimGetsNoFloorFromADeletionThatArrivesAfterIt(t *testing.T) {
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable)
	a.app(claim("committed"))
	open := a.db.Connect(pgtest.App)
	_, err := open.Exec(t.Context(), "BEGIN; "+claim("open"))
	a.must(err)
	for _, key := range []string{"committed", "open", "later"} {
		b.app(claim(key), complete(key, "ch_b"), remove(key))
	}
	a.hear(b)
	_, err = open.Exec(t.Context(), "COMMIT")
	a.must(err)
	a.app(claim("later"), complete("committed", "ch_a"), complete("open", "ch_a"), complete("later", "ch_a"))
	b.hear(a)
	a.owes("committed ch_a: winner_deleted")
	b.owes("open ch_b: loser_ended_first")
}

func TestALeaseEndsByWhatCaptureHasRead(t *testing.T) {
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable)
	const lease = time.Second
	a.setLease(lease)
	a.app(claim("k"))
	a.catchUp()
	b.app(claim("k"), complete("k", "ch_b"))

	// The handler renews its lease, which changes no value, while capture stands still for longer than that.
	for range 12 {
		a.app("UPDATE keys SET state = state; SELECT pg_sleep(0.1)")
	}
	a.hear(b)
	if state := pgtest.Value[string](a.db, "SELECT state FROM keys"); state != "pending" {
		t.Fatal("a slow capture looked like a silent handler")
	}
	a.workUntil("the lease to end", func() bool { return len(a.items) > 0 })
	a.shows("k completed ch_b")
	a.owes("k: lease_expired")
}

func TestALateWriteIsEvidenceAndTheResultIsPutBack(t *testing.T) {
	a, b := newRegion(t, "a", surrogateTable), newRegion(t, "b", surrogateTable)
	a.setLease(time.Microsecond)
	a.app(claim("k"))
	b.app(claim("k"), complete("k", "ch_b"))
	a.hear(b)
	a.shows("k completed ch_b")
	a.means("k#1 pending")

	for _, late := range []string{complete("k", "ch_a"), remove("k"), "UPDATE keys SET state = 'failed', charge = 'declined'"} {
		a.app(late)
		a.shows("k completed ch_b")
	}
	a.means()
	if want := []string{"ch_a", "", "declined"}; !slices.Equal(a.evidence, want) {
		t.Errorf("the evidence is %q, want %q", a.evidence, want)
	}

	// The dead claim does not come back when the other region frees the key.
	b.hear(a)
	b.app(remove("k"))
	a.hear(b)
	a.shows()
	b.shows()
}

func TestTheTablesOwnTriggersAreLivedWith(t *testing.T) {
	const ddl = plainTable + `; ALTER TABLE keys ADD updated_at timestamptz;
		CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.updated_at := clock_timestamp(); RETURN NEW; END $$;
		CREATE TRIGGER touch BEFORE INSERT OR UPDATE ON keys FOR EACH ROW EXECUTE FUNCTION touch()`
	a := newRegion(t, "a", ddl)
	b := newRegion(t, "b", ddl+`;
		CREATE FUNCTION follow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO keys (key) VALUES ('receipt'); RETURN NULL; END $$;
		CREATE TRIGGER follow AFTER UPDATE ON keys FOR EACH ROW WHEN (NEW.charge = 'ch_a' AND OLD.charge IS NULL) EXECUTE FUNCTION follow();
		ALTER TABLE keys ADD CHECK (key <> 'refused')`)
	a.app(claim("k"), claim("refused"))
	b.hear(a)
	b.means()
	a.app(complete("k", "ch_a"))
	b.hear(a)
	b.means("receipt#1 pending")
	a.app("UPDATE keys SET body = 'edited' WHERE key = 'k'")
	b.hear(a)
	b.means()
	b.shows("k completed ch_a", "receipt pending")
	if body := pgtest.Value[string](b.db, "SELECT body FROM keys WHERE key = 'k'"); body != "edited" {
		t.Errorf("the row's body is %q", body)
	}
	if versions := b.entry("refused").Versions; len(versions) != 1 {
		t.Errorf("the ledger has %d versions of the row that the table refused", len(versions))
	}
}

func TestAnExpiredKeyLeavesTheLedgerOnceEveryPeerIsHeard(t *testing.T) {
	a := newRegion(t, "a", plainTable)
	a.app("INSERT INTO keys (key, state, expires_at) VALUES ('k', 'completed', now())", remove("k"))
	a.means("k#1 completed")
	entries := func() int { return pgtest.Value[int](a.db, "SELECT count(*) FROM idemesh.ledger") }
	if entries() != 1 {
		t.Fatal("the key was forgotten while a rival could still arrive")
	}
	a.db.Exec(pgtest.Owner, "DELETE FROM idemesh.peers")
	a.workUntil("the key to be forgotten", func() bool { return entries() == 0 })
}

func TestAnUpdateThatATriggerSkipsAsRedundantIsDone(t *testing.T) {
	const skip = "; CREATE TRIGGER skip BEFORE UPDATE ON keys FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()"
	a, b := newRegion(t, "a", plainTable+skip), newRegion(t, "b", plainTable+skip)
	a.app(claim("k"), complete("k", "ch_1"))
	b.hear(a)
	a.app("UPDATE keys SET body = 'draft'", "UPDATE keys SET body = NULL")
	b.hear(a)
	if shown, want := b.entry("k").Current().Shown, a.entry("k").Table.Shown; shown.Edit != want.Edit {
		t.Fatal("the merge waits for a row that the table already holds")
	}
	b.means()
}

func TestAKeyThatTheColumnSpellsOtherwiseIsRefused(t *testing.T) {
	const capitals, small = "00000000-0000-0000-0000-00000000000A", "00000000-0000-0000-0000-00000000000b"
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable+"; ALTER TABLE keys ALTER key TYPE uuid USING key::uuid")
	a.app(claim(capitals), claim(small))
	b.hear(a)
	b.means()
	b.shows(small + " pending")
}

func TestKeysOfEveryTypeAreMerged(t *testing.T) {
	for kind, key := range map[string]string{"char(8)": "pad", "varchar(8)": `"{,\ é`, "bigint": "-7", "bytea": `\x00ff`, "date": "0044-03-15 BC"} {
		ddl := fmt.Sprintf("CREATE TABLE keys (key %s PRIMARY KEY, %s)", kind, columns)
		a, b := newRegion(t, "a", ddl), newRegion(t, "b", ddl)
		for _, sql := range []string{claim(key), complete(key, "ch_1")} {
			a.app(sql)
			b.hear(a)
		}
		b.db.Exec(pgtest.Owner, "VACUUM FULL keys")
		b.shows(pgtest.Value[string](a.db, "SELECT concat(key, ' completed ch_1') FROM keys"))
		b.means()
	}
}

func TestARegionThatIsAddedKeepsADeletionFromBeforeItsTime(t *testing.T) {
	a := newRegion(t, "a", plainTable)
	a.setLease(time.Microsecond)
	a.app("INSERT INTO keys (key, state, charge, expires_at) VALUES ('k', 'completed', 'ch_a', 'infinity')")
	a.catchUp()
	unaware := a.outbox
	a.outbox = nil
	a.app(remove("k"))

	// The deletion comes first, and then the result, from a region that is cut off from a.
	added := newRegion(t, "c", plainTable)
	added.hear(a)
	added.catchUp()
	added.must(added.writer.Merge(t.Context(), unaware))
	added.shows()
}

func TestAQueuedItemIsHeldOnceTheClocksAreKnownToDiffer(t *testing.T) {
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable)
	a.app(claim("k"), complete("k", "ch_a"))
	b.app(claim("k"), complete("k", "ch_b"))
	// A third region has passed the rival on, so its own region's clock is measured only later.
	a.hear(b)
	a.owes("k ch_a: plain")
	a.db.Exec(pgtest.Agent, "UPDATE idemesh.peers SET skew = $1", time.Hour.Microseconds())
	a.must(a.writer.ReadPeers(t.Context()))
	a.owes("k ch_a: order_unknown")
}

func TestAResultThatAWrongClockTookForExpiredIsShownOnceTheClockIsRight(t *testing.T) {
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable)
	b.app(claim("k"), complete("k", "ch_b"))
	a.catchUp()
	a.writer.at.Clock += (48 * time.Hour).Microseconds()
	a.hear(b)
	if shown := pgtest.Value[int](a.db, "SELECT count(*) FROM keys"); shown != 0 {
		t.Fatal("the result was not taken for expired")
	}
	a.shows("k completed ch_b")
}
