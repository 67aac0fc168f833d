package migrations_test

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/migrations"
)

type mapping = keytable.Mapping

// filled makes the table with further columns, and 30 rows of the values for each i.
func filled(db *pgtest.DB, columns, values string) {
	db.Exec(pgtest.Owner, fmt.Sprintf(`DROP TABLE IF EXISTS seen; CREATE TABLE seen (token text PRIMARY KEY, created_at timestamptz, %s);
		INSERT INTO seen SELECT i, now(), %s FROM generate_series(1, 30) i`, columns, values))
}

func dryRun(db *pgtest.DB, m mapping) migrations.Options {
	opts := options(db)
	m.Name, m.Key, m.TTL = opts.Tables[0].Name, opts.Tables[0].Key, opts.Tables[0].TTL
	opts.Tables[0], opts.DryRun, opts.Out = m, true, io.Discard
	return opts
}

func ifSet(column string) mapping { return mapping{State: keytable.States{CompletedIfSet: column}} }

func completedAt(column string, values ...string) mapping {
	return mapping{State: keytable.States{Column: column, Completed: values}}
}

func TestMappingThatTheRowsContradictIsRefusedWithItsFix(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	const oneUnfinished = "CASE i WHEN 1 THEN 0 ELSE 2 END, nullif(i, 1)"
	for _, c := range []struct {
		columns, values string
		wrong           mapping
		says            string
		right           mapping
	}{
		{"answer text", "nullif(i, 1)", mapping{}, `{completed_if_set: "answer"}`, ifSet("answer")},
		{"answer text", "nullif(i, 1)", mapping{}, `when it commits, {completed_if_set: "token"}`, ifSet("token")},
		{"erledigt timestamptz", "now() + '1 s'", mapping{}, `{completed_if_set: "erledigt"}`, ifSet("erledigt")},
		{"erledigt timestamptz", "CASE WHEN i > 1 THEN now() END", mapping{}, `{completed_if_set: "erledigt"}`, ifSet("erledigt")},
		{"done boolean", "i > 1", mapping{}, `{completed_if_set: "done"}`, ifSet("done")},
		{"fate text DEFAULT 'WAITING'", "'DONE'", mapping{}, `{column: "fate"`, completedAt("fate", "DONE")},
		{"status text DEFAULT 'new'", "'baked'", mapping{}, `{column: "status"`, completedAt("status", "baked")},
		{"state text", "'baked'", mapping{}, `does not list ["baked"]`, completedAt("state", "baked")},
		{"state text", "CASE i WHEN 1 THEN 'SUCCESS' ELSE 'completed' END", mapping{}, `does not list ["SUCCESS"]`, completedAt("state", "SUCCESS", "completed")},
		{"phase int DEFAULT 0, answer text", oneUnfinished, completedAt("phase", "0"), `completed lists "0"`, completedAt("phase", "2")},
		{"voided_at timestamptz, answer text", "NULL, i", ifSet("voided_at"), `one of ["answer"]`, ifSet("answer")},
		{"fingerprint text", "md5(i::text)", mapping{}, `table.request_hash: "fingerprint"`, mapping{RequestHash: "fingerprint"}},
		{"keep_for int", "3600", mapping{Expires: "keep_for"}, "expired before they were created", mapping{}},
		{"customer text, charge text", "i % 3, i", mapping{Effect: "customer"}, "two charges would count as one", mapping{Effect: "charge"}},
	} {
		filled(db, c.columns, c.values)
		opts := dryRun(db, c.wrong)
		opts.DryRun = false
		refusal(t, db, opts, c.says)
		must(t, migrations.Run(t.Context(), dryRun(db, c.right)))
	}
}

func TestRightMappingIsAcceptedWhateverElseTheRowsShow(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	for name, c := range map[string]struct {
		columns, values string
		right           mapping
	}{
		"results with optional columns": {"answer text, remark text, sent_at timestamptz, last_used_at timestamptz, ships_at timestamptz, livemode boolean",
			"i, nullif(i, 1), CASE WHEN i > 1 THEN now() - interval '1 s' END, now() + '1 s', now() + '3 days', i > 1", mapping{}},
		"results without a body":             {"status_code int, response text", "200, nullif(i, 1)", mapping{}},
		"results that commit with the work":  {"completed_at timestamptz", "now()", mapping{}},
		"results that say how they ended":    {"status text", "CASE i WHEN 1 THEN 'error' ELSE 'ok' END", mapping{}},
		"only claims and failures":           {"step text DEFAULT 'begun'", "CASE i WHEN 1 THEN 'failure' ELSE 'begun' END", completedAt("step", "finished")},
		"steps that no list names":           {"step text, reply_code int", "CASE i WHEN 1 THEN 'finished' ELSE 'charged' END, CASE i WHEN 1 THEN 201 END", completedAt("step", "finished")},
		"a second ending, without an answer": {"step text, answer text", "CASE i WHEN 1 THEN 'skipped' ELSE 'paid' END, nullif(i, 1)", completedAt("step", "paid", "skipped")},
		"answers that were scrubbed":         {"finished_at timestamptz, answer text", "now(), CASE i WHEN 1 THEN 'a' END", ifSet("finished_at")},
		"rows that no cleaner has taken":     {"expires_at timestamptz", "now()", mapping{Expires: "expires_at"}},
		"a day for an expiry":                {"until date", "current_date", mapping{Expires: "until", TimeZone: "UTC"}},
		"two keys for each payment":          {"charge text", "i / 2", mapping{Effect: "charge"}},
		"a placeholder for no effect":        {"charge text", "CASE WHEN i > 3 THEN 'none' ELSE i::text END", mapping{Effect: "charge"}},
		"an effect that no row has yet":      {"charge text", "NULL", mapping{Effect: "charge"}},
	} {
		filled(db, c.columns, c.values)
		if err := migrations.Run(t.Context(), dryRun(db, c.right)); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestEmptyTableWithRoomForAResultNeedsAState(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, "CREATE TABLE seen (token text PRIMARY KEY, answer text)")
	refusal(t, db, options(db), `{completed_if_set: "answer"}`)
	for _, column := range []string{"answer", "token"} {
		must(t, migrations.Run(t.Context(), dryRun(db, ifSet(column))))
	}
}

func TestRowsStopAChangeOfMappingButNoUpgradeOrRepair(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, existing)
	opts := options(db)
	must(t, migrations.Run(t.Context(), opts))
	db.Exec(pgtest.App, "INSERT INTO seen VALUES ('unfinished')")
	must(t, migrations.Run(t.Context(), opts))
	opts.Tables[0].TTL = keytable.Forever
	refusal(t, db, opts, "table.state is not set")
}

func TestRowsBehindAForcedPolicyAreLeftToDoctor(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, existing+`; ALTER TABLE seen ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
		CREATE POLICY mine ON seen USING (token = current_setting('app.token'))`)
	var out strings.Builder
	opts := options(db)
	opts.Out = &out
	must(t, migrations.Run(t.Context(), opts))
	if !strings.Contains(out.String(), "row-level security hides rows") {
		t.Errorf("migrate said:\n%s", &out)
	}
}

func TestSurrogateIDIsLocalWithoutASetting(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, "CREATE TABLE seen (id uuid PRIMARY KEY, token text NOT NULL UNIQUE, receipt text NOT NULL UNIQUE)")
	must(t, migrations.Run(t.Context(), options(db)))
	if got := pgtest.Value[string](db, "SELECT mapping ->> 'local' FROM idemesh.tables"); got != `["id"]` {
		t.Errorf("the local columns are %s", got)
	}
}
