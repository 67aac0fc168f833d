package merge

import (
	"fmt"
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

const plainRuns = "CREATE TABLE runs (token text PRIMARY KEY, answer text)"

func TestRaceLeavesOneRowAndOneItemHoweverOftenItIsMerged(t *testing.T) {
	t.Parallel()
	a, b := newPair(t, plainRuns)
	a.write("INSERT INTO runs VALUES ('raced', 'a'), ('deleted', 'a'); DELETE FROM runs WHERE token = 'deleted'")
	b.write("INSERT INTO runs VALUES ('raced', 'b'), ('alone', 'b')")
	a.pull(b)
	b.pull(a)
	const written = "SELECT xmin::text FROM runs UNION ALL SELECT xmin::text FROM idemesh.executions UNION ALL SELECT xmin::text FROM idemesh.compensations ORDER BY 1"
	before := a.text(written)
	a.pull(b)
	expect(t, "what a repeat wrote", a.text(written), before)
	for _, r := range []*region{a, b} {
		expect(t, "the rows", r.text("SELECT token || ' ' || answer FROM runs ORDER BY 1"), "alone b; raced b")
		expect(t, "the conflicts", r.text("SELECT kind FROM idemesh.conflicts"), "duplicate")
	}
	expect(t, "owed by a", a.text("SELECT key_parts[1] FROM idemesh.compensations"), "raced")
	expect(t, "owed by b", b.count("idemesh.compensations"), 0)
}

func TestApprovalIsOutdatedByAChangeToEitherRow(t *testing.T) {
	t.Parallel()
	a, b := newPair(t, plainRuns)
	a.write("INSERT INTO runs VALUES ('raced', 'a')")
	b.write("INSERT INTO runs VALUES ('raced', 'b'); DELETE FROM runs")
	a.pull(b)
	seen := a.text("SELECT judged_at::text FROM idemesh.compensations WHERE state = 'held'")
	a.write(`UPDATE idemesh.compensations SET loser = jsonb_set(loser, '{row,answer}', '"as it was"')`)
	b.write("INSERT INTO runs VALUES ('raced', 'a later use')")
	a.pull(b)
	expect(t, "judged again", a.count("idemesh.compensations WHERE state = 'held' AND judged_at > '"+seen+"'"), 1)
}

func TestEditThatOnlyRespellsJSONReplicates(t *testing.T) {
	t.Parallel()
	a, b := newPair(t, "CREATE TABLE runs (token text PRIMARY KEY, answer json)")
	a.write(`INSERT INTO runs VALUES ('k', '{"total": 1.0}')`)
	b.pull(a)
	a.write(`UPDATE runs SET answer = '{"total":1.00}'`)
	b.pull(a)
	expect(t, "the answer", b.text("SELECT answer::text FROM runs"), `{"total":1.00}`)
	expect(t, "conflicts", b.count("idemesh.conflicts"), 0)
}

// A connection keeps its plans, and makes them when Postgres knows the tables to be empty.
func TestMergeReadsOnlyItsOwnVerdicts(t *testing.T) {
	t.Parallel()
	const earlier = 200
	ctx := t.Context()
	a, b := newPair(t, plainRuns)
	const run = "INSERT INTO runs SELECT $1 || i FROM generate_series(0, $2::int + 1) i"
	b.write(run, "lost ", earlier)
	a.write(run, "lost ", earlier)
	a.write(run, "won ", earlier)
	b.write(run, "won ", earlier)
	b.Exec(pgtest.Superuser, `ALTER TABLE idemesh.conflicts SET (autovacuum_enabled = off);
		ALTER TABLE idemesh.compensations SET (autovacuum_enabled = off)`)
	b.Exec(pgtest.Superuser, "VACUUM ANALYZE idemesh.conflicts, idemesh.compensations")

	merge := func(first, last int) (verdictsRead int) {
		var keys []keytable.Key
		for i := first; i <= last; i++ {
			keys = append(keys, keytable.NewKey(fmt.Sprint("lost ", i)), keytable.NewKey(fmt.Sprint("won ", i)))
		}
		must(t, a.store.ReadInto(ctx, a.conn, keys, b.apply))
		_, err := b.conn.Exec(ctx, "SELECT pg_stat_force_next_flush()")
		must(t, err)
		must(t, b.conn.QueryRow(ctx, `SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_user_tables
			WHERE schemaname = 'idemesh' AND relname IN ('conflicts', 'compensations')`).Scan(&verdictsRead))
		return verdictsRead
	}

	merge(0, 0)
	merge(1, earlier)
	// Finished items have a partial index of their own.
	_, err := b.conn.Exec(ctx, "UPDATE idemesh.compensations SET state = 'done' WHERE seq % 2 = 0")
	must(t, err)
	before := merge(0, 0)
	if read := merge(earlier+1, earlier+1) - before; read > 10 {
		t.Errorf("two new conflicts made the merge read %d rows of conflicts and compensations", read)
	}
	expect(t, "conflicts", b.count("idemesh.conflicts"), 2*(earlier+2))
	expect(t, "compensations", b.count("idemesh.compensations"), earlier+2)
}

// Postgres refuses COPY under a policy, and a refused COPY must leave the connection usable.
func TestLargeSetsArriveDespiteAPolicyOrARefusedRow(t *testing.T) {
	t.Parallel()
	a, b := newPair(t, plainRuns)
	insert := func(prefix string) {
		a.write("INSERT INTO runs SELECT $1 || i, i FROM generate_series(1, 300) i", prefix)
		b.pull(a)
	}
	b.write("ALTER TABLE runs ADD CHECK (token <> 'first 200')")
	insert("first ")
	expect(t, "rows beside the refused one", b.count("runs"), 299)
	expect(t, "keys set aside", b.setAside(), "first 200")

	b.write("ALTER TABLE runs ENABLE ROW LEVEL SECURITY; CREATE POLICY everyone ON runs USING (true) WITH CHECK (true)")
	insert("second ")
	expect(t, "rows under the policy", b.count("runs"), 599)
}

func TestDomainsRefuseRowsAlikeInLargeSetsAndSmall(t *testing.T) {
	t.Parallel()
	for _, domain := range []string{"short", "shorter"} {
		a, b := newRegion(t, "a", plainRuns), newRegion(t, "b", `
			CREATE DOMAIN short AS varchar(3); CREATE DOMAIN shorter AS short; CREATE DOMAIN needed AS text NOT NULL;
			CREATE TABLE runs (token text PRIMARY KEY, answer `+domain+")")
		a.write("INSERT INTO runs VALUES ('fits', 'abc'), ('too long', 'abcdef')")
		b.pull(a)
		expect(t, "the rows under "+domain, b.text("SELECT token || ' ' || answer FROM runs"), "fits abc")

		b.write("ALTER TABLE runs ADD extra needed DEFAULT ''; ALTER TABLE runs ALTER extra DROP DEFAULT")
		a.write("INSERT INTO runs SELECT i FROM generate_series(1, 64) i")
		var keys []keytable.Key
		for i := range 64 {
			keys = append(keys, keytable.NewKey(fmt.Sprint(i+1)))
		}
		must(t, a.store.ReadInto(t.Context(), a.conn, keys, b.apply))
		expect(t, "rows", b.count("runs"), 1)
		expect(t, "keys set aside", b.count("idemesh.revisits WHERE error IS NOT NULL"), 1+64)
	}
}

func TestOwnTriggersChangeNoMergedRowButItsLocalColumns(t *testing.T) {
	t.Parallel()
	a, b := newPair(t, `CREATE TABLE runs (id serial, token text PRIMARY KEY, gone int, answer json, list text[], updated_at timestamptz);
		ALTER TABLE runs DROP gone;
		CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.updated_at := clock_timestamp(); NEW.id := pg_backend_pid(); RETURN NEW; END';
		CREATE TRIGGER a_touch BEFORE INSERT OR UPDATE ON runs FOR EACH ROW EXECUTE FUNCTION touch()`)
	const rows = "SELECT md5(string_agg(ROW(token, answer, list, updated_at, idemesh_extra)::text, '' ORDER BY token)) FROM runs"
	for _, write := range []string{
		`INSERT INTO runs (token, answer, list) SELECT i, '{"b": 1,  "a": "\"é"}', '{NULL,""}' FROM generate_series(1, 100) i`,
		"INSERT INTO runs (token) VALUES ('alone')",
		"UPDATE runs SET answer = 'null' WHERE token < '2'",
	} {
		a.write(write)
		b.pull(a)
		expect(t, "after "+write, b.text(rows), a.text(rows))
	}
	expect(t, "the ids that b's trigger gave", b.text("SELECT DISTINCT id::text FROM runs"), fmt.Sprint(b.conn.PgConn().PID()))
}

func TestUpdateTriggerAddedAfterAdoptionChangesNoMergedRow(t *testing.T) {
	t.Parallel()
	a, b := newPair(t, plainRuns)
	b.write(`CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.answer := 0; RETURN NEW; END';
		CREATE TRIGGER touch BEFORE UPDATE ON runs FOR EACH ROW EXECUTE FUNCTION touch()`)
	for _, write := range []string{"INSERT INTO runs VALUES ('k', 'first')", "UPDATE runs SET answer = 'second'"} {
		a.write(write)
		b.pull(a)
	}
	expect(t, "the row", b.text("SELECT answer FROM runs"), "second")
}

func TestRowForWhichAnOwnTriggerFailsIsSetAside(t *testing.T) {
	t.Parallel()
	a, b := newPair(t, plainRuns)
	b.write(`CREATE TABLE audit (token text);
		CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			CASE NEW.token
			WHEN 'forbidden' THEN INSERT INTO public.audit VALUES (NEW.token);
			WHEN 'missing' THEN PERFORM FROM nowhere;
			WHEN 'raised' THEN RAISE 'no' USING ERRCODE = '53000';
			WHEN 'setting' THEN PERFORM current_setting('app.user');
			ELSE END CASE;
			RETURN NULL;
		END $$;
		CREATE TRIGGER audit AFTER INSERT ON runs FOR EACH ROW EXECUTE FUNCTION audit()`)
	a.write("INSERT INTO runs SELECT unnest('{first,forbidden,missing,raised,setting,last}'::text[])")
	b.pull(a)
	expect(t, "the rows", b.text("SELECT token FROM runs ORDER BY 1"), "first; last")
	expect(t, "keys set aside", b.setAside(), "forbidden; missing; raised; setting")

	// What would fail every row is no row's fault.
	b.write("REVOKE INSERT ON runs FROM " + pgtest.Agent)
	a.write("INSERT INTO runs VALUES ('later')")
	if err := a.store.ReadInto(t.Context(), a.conn, []keytable.Key{"later"}, b.apply); err == nil {
		t.Error("a merge without the right to insert succeeded")
	}
}
