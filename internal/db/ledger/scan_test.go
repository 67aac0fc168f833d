package ledger

import (
	"errors"
	"fmt"
	"testing"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

const oldRow = "; INSERT INTO keys (key, state, charge, body, created_at, expires_at) VALUES ('old', 'completed', 'ch_0', " + large + ", '2020-01-01', '2100-01-01')"

func TestAdoptionLeavesTheTableAsItWas(t *testing.T) {
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, plainTable+oldRow)
	const definition = `SELECT concat_ws(' ', c.relfilenode, c.relnatts, c.relreplident, c.relhastriggers, k.xmin,
		(SELECT count(*) FROM pg_depend WHERE refobjid = c.oid AND classid <> 'pg_publication_rel'::regclass)) FROM pg_class c, keys k WHERE c.relname = 'keys'`
	before := pgtest.Value[string](db, definition)
	a := install(t, db, "a", "SELECT")
	a.open()
	a.means("old#1 completed ch_0 adopted")
	if after := pgtest.Value[string](db, definition); after != before {
		t.Errorf("the table was %q, and is now %q", before, after)
	}
}

func TestCopiesFromBeforeAdoptionAreOneExecution(t *testing.T) {
	a := newRegion(t, "a", plainTable+oldRow)
	// b's row is written before the scan reaches it, and the WAL leaves out its body.
	b := install(t, pgtest.New(t), "b", plainTable+oldRow)
	b.open()
	b.app("UPDATE keys SET state = state")
	b.means("old#1 completed ch_0 unseen")
	b.hear(a)
	a.hear(b)
	for _, r := range []*region{a, b} {
		r.shows("old completed ch_0")
		r.owes()
		if shown := r.entry("old").Current().Shown; !shown.Adopted {
			t.Errorf("%s shows an execution of %s", r.options.Region, shown.Origin)
		}
	}
}

func TestWritesWhileTheSlotWasLostAreFoundAndHeld(t *testing.T) {
	a, b := newRegion(t, "a", surrogateTable), newRegion(t, "b", surrogateTable)
	a.app(claim("finished"), claim("released"), claim("paid"), complete("paid", "ch_a"), claim("reopened"), complete("reopened", "ch_a"), claim("same"))
	b.hear(a)
	a.news()

	a.loseSlot()
	a.app(complete("finished", "ch_a"), remove("released"), remove("paid"), claim("raced"), complete("raced", "ch_a"),
		"UPDATE keys SET state = 'pending', charge = NULL WHERE key = 'reopened'")
	b.app(claim("raced"), complete("raced", "ch_b"))
	a.open()
	a.means("finished#1 completed ch_a unseen", "raced#6 completed ch_a unseen", "released#3 pending deleted", "reopened#7 pending unseen")
	a.hear(b)
	b.hear(a)
	a.shows("finished completed ch_a", "paid completed ch_a", "raced completed ch_b", "reopened pending", "same pending")
	b.shows("finished completed ch_a", "paid completed ch_a", "raced completed ch_b", "reopened completed ch_a", "same pending")
	a.owes("raced ch_a: unseen_write")
	b.owes()
}

func TestAResultThatWasDeletedWithNoRecordIsNotRefundedForTheKeysNextUse(t *testing.T) {
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable)
	a.app(claim("k"), complete("k", "ch_first"))
	a.catchUp()
	a.loseSlot()
	a.app(remove("k"))
	b.app(claim("k"), complete("k", "ch_next"))
	a.open()
	a.catchUp()
	a.hear(b)
	a.owes("k ch_first: unseen_write")
}

func TestASlotThatDoesNotFitTheLedgerIsAGap(t *testing.T) {
	for name, sql := range map[string]string{
		"it was advanced":           "SELECT pg_replication_slot_advance(slot_name, pg_current_wal_lsn()) FROM pg_replication_slots WHERE database = current_database()",
		"the table was left out":    "ALTER PUBLICATION idemesh ADD TABLE keys",
		"the WAL began again lower": "UPDATE idemesh.capture SET place = place + (1::bigint << 40)",
	} {
		t.Run(name, func(t *testing.T) {
			a := newRegion(t, "a", plainTable)
			a.close()
			a.db.Exec(pgtest.Superuser, "SELECT pg_terminate_backend(active_pid, 5000) FROM pg_replication_slots WHERE database = current_database()")
			if name == "the table was left out" {
				a.db.Exec(pgtest.Owner, "ALTER PUBLICATION idemesh DROP TABLE keys")
			}
			a.app(claim("missed"))
			a.db.Exec(pgtest.Superuser, sql)
			before := crdt.Place(pgtest.Value[int64](a.db, "SELECT place FROM idemesh.capture"))
			a.open()
			a.means("missed#1 pending unseen")
			a.app(claim("next"))
			a.means("next#2 pending")
			if now := a.writer.at.tables[0].gap.Place; now <= before {
				t.Errorf("places went back from %d to %d", before, now)
			}
		})
	}
}

func TestResultsThatLeaveWithoutARecordAreRefilled(t *testing.T) {
	for _, sql := range []string{"TRUNCATE keys", "TRUNCATE early", "ALTER TABLE keys DETACH PARTITION early; CREATE TABLE new PARTITION OF keys DEFAULT"} {
		a := newRegion(t, "a", partitionedTable)
		a.app(claim("k"), complete("k", "ch_1"), claim("z"))
		a.means("k#1 pending", "k#1 completed ch_1", "z#2 pending")
		a.db.Exec(pgtest.Owner, sql)
		a.shows("k completed ch_1", "z pending")
		a.means()
		a.owes()
	}
}

func TestRowsThatAPolicyHidesAreNotMissing(t *testing.T) {
	a := newRegion(t, "a", plainTable)
	a.app(claim("k"))
	a.means("k#1 pending")
	a.loseSlot()
	a.db.Exec(pgtest.Owner, "ALTER TABLE keys ENABLE ROW LEVEL SECURITY; CREATE POLICY application ON keys TO app USING (true)")
	a.open()
	a.workUntil("the scan to be refused", func() bool { return !a.writer.tables[0].nextLook.IsZero() })

	// The WAL shows what the policy hides, so capture goes on.
	a.app(claim("new"))
	if a.captureAll(); !a.writer.Scanning() {
		t.Fatal("a scan that could see no row has ended")
	}
	a.db.Exec(pgtest.Owner, "CREATE POLICY agent ON keys TO agent USING (true)")
	a.means("new#2 pending")
}

func TestTheApplicationsMigrationsOweNothing(t *testing.T) {
	a, b := newRegion(t, "a", surrogateTable), newRegion(t, "b", surrogateTable)
	const rekey = "DROP CONSTRAINT keys_pkey, ADD PRIMARY KEY (key)"
	var want []string
	for n, change := range []string{
		"ADD tries int NOT NULL DEFAULT 0", "ADD token uuid DEFAULT gen_random_uuid()", "ALTER key TYPE varchar(300)",
		"ALTER tries TYPE numeric(5, 2)", "ALTER created_at TYPE timestamp", "DROP tries", rekey,
	} {
		for _, pair := range [][2]*region{{a, b}, {b, a}} {
			here, there := pair[0], pair[1]
			own, other := fmt.Sprint(n, here.options.Region, " own"), fmt.Sprint(n, here.options.Region, " other")
			there.app(claim(other))
			here.hear(there)
			here.app(claim(own))
			here.db.Exec(pgtest.Owner, "ALTER TABLE keys "+change)
			if change == rekey {
				here.open() // That takes a new slot.
			}
			here.app(complete(own, "ch"))
			there.hear(here)
			there.app(complete(other, "ch"))
			here.hear(there)
			want = append(want, other+" completed ch", own+" completed ch")
		}
	}
	for _, r := range []*region{a, b} {
		r.shows(want...)
		r.owes()
	}
}

func TestARewriteThatChangesAResultIsAWriteOfUnknownTime(t *testing.T) {
	a := newRegion(t, "a", plainTable)
	a.app(claim("k"), complete("k", "ch_1"), claim("p"))
	a.means("k#1 pending", "k#1 completed ch_1", "p#2 pending")
	a.db.Exec(pgtest.Owner, "ALTER TABLE keys ALTER body TYPE jsonb USING '{}'")
	a.means()
	a.db.Exec(pgtest.Owner, "ALTER TABLE keys ALTER charge TYPE text USING replace(charge, 'ch', 'py')")
	a.means("k#1 completed py_1 unseen")
	a.owes("k ch_1: effect_changed")
}

func TestAValueWaitsForItsColumn(t *testing.T) {
	a, b := newRegion(t, "a", plainTable+"; ALTER TABLE keys ADD note text"), newRegion(t, "b", plainTable)
	a.app("INSERT INTO keys (key, state, note) VALUES ('k', 'completed', 'kept')")
	b.hear(a)
	b.app("UPDATE keys SET body = 'edited'")
	a.hear(b)
	b.db.Exec(pgtest.Owner, "ALTER TABLE keys ADD note text")
	for _, r := range []*region{a, b} {
		r.catchUp()
		if got := pgtest.Value[string](r.db, "SELECT concat(body, ' ', note) FROM keys"); got != "edited kept" {
			t.Errorf("%s has %q", r.options.Region, got)
		}
	}
}

func TestARowThatGoesWhileTheScanHoldsItIsNotAdopted(t *testing.T) {
	for _, ddl := range []string{plainTable, surrogateTable} {
		for sql, want := range map[string][]string{remove("old"): nil, "UPDATE keys SET key = 'new'": {"new"}} {
			a := install(t, pgtest.New(t), "a", ddl+oldRow)
			a.open()
			a.workUntil("a look at the row", func() bool { return a.writer.tables[0].sighting != nil && len(a.writer.tables[0].sighting.rows) > 0 })
			a.app(sql)
			a.must(a.writer.Capture(t.Context(), a.readAll()))
			a.catchUp()
			if got := pgtest.Column[string](a.db, "SELECT encode(key, 'escape') FROM idemesh.ledger"); fmt.Sprint(got) != fmt.Sprint(want) {
				t.Errorf("after %s the ledger has %q", sql, got)
			}
		}
	}
}

func TestAPartitionThatWasAwayIsScanned(t *testing.T) {
	a := newRegion(t, "a", partitionedTable)
	a.db.Exec(pgtest.Owner, "ALTER TABLE keys DETACH PARTITION early")
	a.db.Exec(pgtest.Owner, "INSERT INTO early (key, state, charge) VALUES ('k', 'completed', 'ch_1')")
	a.db.Exec(pgtest.Owner, "ALTER TABLE keys ATTACH PARTITION early FOR VALUES FROM (MINVALUE) TO ('m')")
	a.means("k#1 completed ch_1 unseen")
}

func TestATableThatIsSwappedForAnotherStopsTheWriter(t *testing.T) {
	a := newRegion(t, "a", plainTable)
	a.db.Exec(pgtest.Owner, "CREATE TABLE next (LIKE keys INCLUDING ALL); ALTER TABLE keys RENAME TO previous; ALTER TABLE next RENAME TO keys")
	if err := a.writer.watchCatalog(t.Context()); err == nil {
		t.Error("the writer goes on with a table that the application has left")
	}
}

func TestAKeyThatTheColumnCannotHoldHasNoRow(t *testing.T) {
	const uuid = "00000000-0000-0000-0000-000000000001"
	a := newRegion(t, "a", plainTable)
	a.app(claim("word"), claim(uuid))
	a.catchUp()
	a.db.Exec(pgtest.Owner, "ALTER TABLE keys ALTER key TYPE uuid USING CASE key WHEN 'word' THEN md5(key) ELSE key END::uuid")
	a.app(complete(uuid, "ch_1"))
	a.shows(uuid+" completed ch_1", "c47d1870-67c6-cf95-3245-f128b5fde62a pending")
}

func TestADeleteIsNotMisreadWhenTheIDsChange(t *testing.T) {
	const (
		renumber = "ALTER TABLE keys DROP id, ADD id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY;"
		shift    = "ALTER TABLE keys ALTER id TYPE bigint USING id - 1;"
		rekey    = "ALTER TABLE keys DROP CONSTRAINT keys_pkey, ADD PRIMARY KEY (key);"
	)
	for _, sql := range []string{renumber + remove("released"), shift + remove("released"), remove("released") + rekey} {
		a := newRegion(t, "a", surrogateTable)
		a.app(claim("first"), remove("first"), claim("paid"), complete("paid", "ch_1"), claim("released"))
		a.catchUp()
		a.news()
		a.db.Exec(pgtest.Owner, sql)
		err := a.writer.Capture(t.Context(), a.readAll())
		if err == nil {
			err = a.writer.watchCatalog(t.Context())
		}
		if !errors.Is(err, errSourceChanged) {
			t.Errorf("after %s the writer goes on, or fails with %v", sql, err)
		}
		a.open()
		a.means("released#3 pending deleted")
		a.shows("paid completed ch_1")
	}
}

func TestAChargeIsKeptThoughItsLargeValueHasGone(t *testing.T) {
	a := newRegion(t, "a", plainTable)
	a.loseSlot()
	a.app("INSERT INTO keys (key, body) VALUES ('k', " + large + ")")
	a.open()
	a.app(complete("k", "ch_1"), "TRUNCATE keys")
	a.shows("k completed ch_1")
}

func TestAScanEndsThoughItBeginsWithADeletion(t *testing.T) {
	a := install(t, pgtest.New(t), "a", surrogateTable+oldRow)
	a.open()
	a.app(remove("old"))
	a.means()
}
