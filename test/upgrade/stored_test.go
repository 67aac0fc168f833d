package upgrade

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

var releases = []string{release.First, release.Second}

// stored reads tables now, and returns a check that they still hold those rows, in the columns that they have now.
func stored(t *testing.T, db *pgtest.DB, tables ...string) (expectKept func()) {
	queries, before := map[string]string{}, map[string][]string{}
	for _, table := range tables {
		queries[table] = pgtest.Value[string](db, `
			SELECT format('SELECT ROW(%s)::text FROM %s t ORDER BY 1', string_agg('t.' || quote_ident(attname), ', ' ORDER BY attnum), $1::text)
			FROM pg_attribute WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped`, table)
		if before[table] = pgtest.Column[string](db, queries[table]); len(before[table]) == 0 {
			t.Errorf("%s is empty, which proves nothing", table)
		}
	}
	return func() {
		t.Helper()
		for table, query := range queries {
			after := pgtest.Column[string](db, query)
			for _, row := range before[table] {
				if !slices.Contains(after, row) {
					t.Errorf("%s held\n%s\nand now holds\n%s", table, row, strings.Join(after, "\n"))
				}
			}
		}
	}
}

// stamped reads the executions of an earlier release, but for the key crashed, which the upgrade writes.
// It returns a check that the ledger has just those, with all their stamps.
func stamped(t *testing.T, r *meshtest.Region) (expectInLedger func()) {
	before := pgtest.Column[string](r.DB, `
		SELECT concat_ws(' ', key, 'shown', coalesce(idemesh_origin, 'adopted'), idemesh_born, idemesh_stamp, idemesh_edit, idemesh_editor, idemesh_expiry, idemesh_floor, idemesh_flags)
		FROM idempotency_keys WHERE key <> 'crashed'
		UNION SELECT concat_ws(' ', key_parts[3], 'hidden', origin, born, stamp, edit, editor, expiry, floor, flags)
		FROM idemesh.executions e, LATERAL (
			SELECT max(edit) AS last_write, min(edit) FILTER (WHERE flags & 7 = 6) AS first_deletion
			FROM idemesh.executions WHERE (key_parts, origin, born) = (e.key_parts, e.origin, e.born)) kept
		WHERE edit IN (last_write, first_deletion)`)
	slices.Sort(before)
	return func() {
		t.Helper()
		awaitImport(t, r)
		pool, err := db.Connect(t.Context(), r.DB.URL(pgtest.Agent))
		must(t, err)
		defer pool.Close()
		store, err := ledger.OpenStore(t.Context(), pool, ledger.StoreOptions{Region: r.Name})
		must(t, err)
		var after []string
		for _, key := range pgtest.Column[[]byte](r.DB, "SELECT key FROM idemesh.ledger") {
			records, err := store.Fetch(t.Context(), keytable.Key(key))
			must(t, err)
			record := records[0]
			if name := record.Key.Parts()[2]; name != "crashed" {
				if record.Shown != nil {
					after = append(after, name+" shown "+stampsOf(*record.Shown))
				}
				for _, v := range record.Hidden {
					after = append(after, name+" hidden "+stampsOf(v))
				}
			}
		}
		if slices.Sort(after); !slices.Equal(after, before) {
			t.Errorf("the ledger has\n%s\nwant\n%s", strings.Join(after, "\n"), strings.Join(before, "\n"))
		}
	}
}

func stampsOf(v crdt.Version) string {
	if v.Adopted && v.Editor == "" {
		return "adopted"
	}
	flags := int(v.State)
	for i, set := range []bool{v.Deleted, v.TakenOver, v.Adopted, v.FinishedElsewhere, v.Format2, v.Relocked, v.Unseen} {
		if set {
			flags += 4 << i
		}
	}
	return fmt.Sprintf("%s %d %d %d %s %d %d %d", v.Origin, v.Born, v.Stamp, v.Edit, v.Editor, v.Expiry, v.Floor, flags)
}

// awaitImport returns once the agent has moved everything into the ledger, dropped what held it, and compared the table.
func awaitImport(t *testing.T, r *meshtest.Region) {
	t.Helper()
	wait.Equal(t, "what is left of the upgrade in "+r.Name, "", func() string {
		return strings.Join(pgtest.Column[string](r.DB, `SELECT relname::text FROM pg_class WHERE starts_with(relname, 'earlier_')
			UNION ALL SELECT proname FROM pg_proc WHERE proname = 'drop_earlier'
			UNION ALL SELECT 'a scan' FROM idemesh.tables WHERE shape = '' OR scan <> 'done'`), " ")
	})
}

// expectBare looks for the triggers, publications and slots of an earlier release.
func expectBare(t *testing.T, r *meshtest.Region) {
	t.Helper()
	left := pgtest.Column[string](r.DB, `SELECT tgname::text FROM pg_trigger WHERE tgname ~ 'idemesh'
		UNION ALL SELECT pg_describe_object(classid, objid, 0) FROM pg_depend
		          WHERE classid = 'pg_proc'::regclass AND refobjid IN ('idempotency_keys'::regclass, 'idempotency_keys'::regtype)
		UNION ALL SELECT pubname FROM pg_publication WHERE pubname <> $1
		UNION ALL SELECT slot_name FROM pg_replication_slots WHERE database = current_database() AND slot_name <> `+keytable.SlotNameSQL, keytable.Publication)
	if len(left) > 0 {
		t.Errorf("%s still has %q", r.Name, left)
	}
}

func expectOutput(t *testing.T, r *meshtest.Region, command string, texts ...string) {
	t.Helper()
	out := r.Command(strings.Fields(command)...)
	for _, text := range texts {
		if !strings.Contains(out, text) {
			t.Errorf("idemesh %s lacks %q:\n%s", command, text, out)
		}
	}
}

// expectHistoryOpens looks at what releasedMesh gave region a, as a user would.
func expectHistoryOpens(t *testing.T, a *meshtest.Region) {
	t.Helper()
	if got := itemsOf(a); got != items {
		t.Errorf("the items are\n%s\nwant\n%s", got, items)
	}
	itemOf := func(key string) string {
		return pgtest.Value[string](a.DB, "SELECT id FROM idemesh.compensations WHERE key ->> 'key' = $1", key)
	}
	losers := []string{"ch_queued_a", "ch_done_a", "ch_dead_a", "ch_held_a", "ch_dismissed_a"}
	expectOutput(t, a, "conflicts export", losers...)
	expectOutput(t, a, "compensations export", losers...)
	for key, text := range map[string]string{"dismissed": "both were meant", "in-doubt": "ch_in-doubt_a", "done": "delivered"} {
		expectOutput(t, a, "compensations show --json "+itemOf(key), text)
	}
	expectOutput(t, a, "failover list", "maintenance")
	expectOutput(t, a, "keys show --json 0 pay deleted", "ch_deleted_b")
	expectOutput(t, a, "keys show 0 pay done", itemOf("done"))
	if header := pay(t, a, "voted"); header.Get("Idempotent-Replayed") != "true" {
		t.Errorf("the stored answer was not replayed: %v", header)
	}

	a.DB.Exec(pgtest.Owner, "ALTER TABLE idempotency_keys ADD note text")
	wait.Equal(t, "the value that waited for its column", "kept", func() string {
		return pgtest.Value[string](a.DB, "SELECT coalesce(note, '') FROM idempotency_keys WHERE key = 'noted'")
	})
	// The run in doubt reports again, over the result that displaced it.
	complete(a, "in-doubt")
	wait.Equal(t, "the result and the evidence of the key in doubt", "ch_in-doubt_b 2", func() string {
		return pgtest.Value[string](a.DB, `SELECT concat_ws(' ', response ->> 'id', (SELECT count(*) FROM idemesh.evidence WHERE compensation_id = $1))
			FROM idempotency_keys WHERE key = 'in-doubt'`, itemOf("in-doubt"))
	})
}
