package tables

import (
	"fmt"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/migrations"
)

var finishedJobs = keytable.Mapping{Name: "jobs", Key: []string{"token"}, State: byFinish, TTL: time.Hour}

// withLateRegion starts a and b. c is to join once they have changed their tables.
func withLateRegion(t *testing.T, ddl string, mapping keytable.Mapping) *mesh {
	options := adopting(ddl, mapping)
	options.Regions = 3
	m := meshtest.New(t, options)
	for _, r := range []*region{m.A, m.B} {
		r.Migrate()
		r.Start()
	}
	return m
}

func expectEverywhere(t *testing.T, m *mesh, query, want string) {
	t.Helper()
	for _, r := range m.Regions {
		wait.Equal(t, "the rows of "+r.Name, want, func() string { return text(r, query) })
	}
}

func TestApplicationMigratesOneRegionAtATimeAndNothingIsOwed(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, adopting(jobsTable, finishedJobs))
	for n, change := range []string{
		"ADD tries int NOT NULL DEFAULT 0", "ADD trace uuid DEFAULT gen_random_uuid()", "ALTER tries TYPE numeric(5, 2)", "ALTER token TYPE varchar(80)",
		"ALTER completed_at TYPE timestamptz(3)", "RENAME locked_at TO leased_at", "DROP CONSTRAINT jobs_pkey, ADD PRIMARY KEY (token)", "DROP tries",
	} {
		for _, r := range m.Regions {
			key := fmt.Sprint(r.Name, n)
			claim(r, key)
			r.DB.Exec(pgtest.Owner, "ALTER TABLE jobs "+change)
			finish(r, key)
		}
		expectEverywhere(t, m, "SELECT count(*)::text FROM jobs WHERE completed_at IS NOT NULL AND answer = left(token, 1)", fmt.Sprint(2*n+2))
	}
	m.CatchUp()
	expect(t, "owed", owed(m, ""), "")
	expect(t, "conflicts", count(m.A, "idemesh.conflicts")+count(m.B, "idemesh.conflicts"), 0)
}

func TestUnmappedColumnKeepsItsValuesThroughARename(t *testing.T) {
	t.Parallel()
	m := withLateRegion(t, jobsTable, finishedJobs)
	const rename, insert = "ALTER TABLE jobs RENAME answer TO reply", "INSERT INTO jobs (token, completed_at, reply) VALUES ($1, now(), 'a')"
	store(m.A, "1 before")
	store(m.A, "2 edited")
	m.CatchUp(m.A, m.B)

	m.A.DB.Exec(pgtest.Owner, rename)
	m.A.DB.Exec(pgtest.App, insert, "3 new name")
	store(m.B, "4 old name")
	m.B.DB.Exec(pgtest.App, "UPDATE jobs SET answer = 'edited' WHERE token = '2 edited'")
	const want = "a; edited; a; b"
	m.CatchUp(m.A, m.B)
	expect(t, "the rows of a", text(m.A, "SELECT coalesce(reply, 'NULL') FROM jobs ORDER BY token"), want)
	expect(t, "the rows of b", text(m.B, "SELECT coalesce(answer, 'NULL') FROM jobs ORDER BY token"), want)

	// b's rows are put back from its ledger, and c never had the old name.
	m.B.Stop()
	store(m.B, "5 not yet captured")
	m.B.DB.Exec(pgtest.Owner, rename+"; TRUNCATE jobs")
	m.C.DB.Exec(pgtest.Owner, rename)
	m.Stop()
	m.Start()
	expectEverywhere(t, m, "SELECT coalesce(reply, 'NULL') FROM jobs ORDER BY token", want+"; b")
	expect(t, "owed", owed(m, ""), "")
}

func TestMappedColumnsAreRenamedOneRegionAtATime(t *testing.T) {
	t.Parallel()
	mapping := finishedJobs
	mapping.Effect = "answer"
	m := withLateRegion(t, jobsTable, mapping)
	store(m.A, "before")
	store(m.A, "deleted")
	m.A.DB.Exec(pgtest.App, "DELETE FROM jobs WHERE token = 'deleted'")
	claim(m.A, "running")
	m.CatchUp(m.A, m.B)
	const (
		rename = "ALTER TABLE jobs RENAME token TO name; ALTER TABLE jobs RENAME completed_at TO done_at; ALTER TABLE jobs RENAME answer TO charge; ALTER TABLE jobs RENAME TO runs"
		insert = "INSERT INTO runs (name, done_at, charge) VALUES ($1, now(), 'x')"
	)
	for _, r := range m.Regions {
		r.Config.Table.Name, r.Config.Table.Key, r.Config.Table.State.CompletedIfSet, r.Config.Table.Effect = "runs", []string{"name"}, "done_at", "charge"
	}
	must(t, migrations.Run(t.Context(), migrations.Options{
		URL: m.A.DB.URL(pgtest.Owner), AgentRole: pgtest.Agent, AgentURL: m.A.DB.URL(pgtest.Agent), Region: "a", Tables: m.A.Config.Mappings(), Alter: rename,
	}))
	m.A.DB.Exec(pgtest.App, insert, "from a")
	m.A.DB.Exec(pgtest.App, "UPDATE runs SET done_at = now(), charge = 'a' WHERE name = 'running'")
	store(m.B, "from b")
	m.CatchUp(m.A, m.B)
	expect(t, "results in a", count(m.A, "runs WHERE done_at IS NOT NULL AND charge IS NOT NULL"), 4)
	expect(t, "results in b", count(m.B, "jobs WHERE completed_at IS NOT NULL AND answer IS NOT NULL"), 4)

	// In b the application renames them by itself, and the mapping follows later.
	m.B.Stop()
	store(m.B, "last")
	m.B.DB.Exec(pgtest.Owner, rename)
	m.B.DB.Exec(pgtest.App, insert, "deleted")
	m.C.DB.Exec(pgtest.Owner, rename)
	m.Stop()
	m.Start()
	expectEverywhere(t, m, "SELECT name || ' ' || charge FROM runs WHERE done_at IS NOT NULL ORDER BY 1", "before a; deleted x; from a x; from b b; last b; running a")
	expect(t, "b's last gap", text(m.B, "SELECT (gap_from = gap_until)::text FROM idemesh.tables"), "true")
	expect(t, "owed", owed(m, ""), "")
	m.A.Command("verify")
}

func TestColumnThatIsAddedAndThenMappedReachesANewRegion(t *testing.T) {
	t.Parallel()
	m := withLateRegion(t, "CREATE TABLE seen (token text PRIMARY KEY)", keytable.Mapping{Name: "seen", Key: []string{"token"}, TTL: time.Hour})
	m.A.DB.Exec(pgtest.App, "INSERT INTO seen VALUES ('old'), ('deleted')")
	m.A.DB.Exec(pgtest.App, "DELETE FROM seen WHERE token = 'deleted'")
	m.CatchUp(m.A, m.B)
	for _, r := range m.Regions {
		r.DB.Exec(pgtest.Owner, "ALTER TABLE seen ADD done boolean DEFAULT true; ALTER TABLE seen ALTER done SET DEFAULT false")
		r.Config.Table.State.CompletedIfSet = "done"
	}
	m.Stop()
	m.Start()
	expectEverywhere(t, m, "SELECT token || ' ' || done FROM seen", "old true")
	expect(t, "owed", owed(m, ""), "")
}

func TestEachRegionAddsAndDropsItsDailyPartitions(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, adopting("CREATE TABLE daily (key text, day date, charge_id text NOT NULL, PRIMARY KEY (key, day)) PARTITION BY RANGE (day)", keytable.Mapping{}))
	today := time.Now()
	day := func(age int) string { return today.AddDate(0, 0, -age).Format("'2006-01-02'") }
	addDay := func(r *region, age int) {
		r.DB.Exec(pgtest.Owner, fmt.Sprintf("CREATE TABLE daily_%d PARTITION OF daily FOR VALUES FROM (%s) TO (%s)", age, day(age), day(age-1)))
		r.DB.Exec(pgtest.App, fmt.Sprintf("INSERT INTO daily SELECT $1::text || i, %s, 'ch_' || $1 || i FROM generate_series(1, 10) i", day(age)), r.Name)
	}
	for _, r := range m.Regions {
		addDay(r, 4)
		addDay(r, 3)
	}
	contains(t, useInit(t, m, "daily"), "A retry on another day")
	m.Start()
	m.Converge()
	const resyncs = "SELECT resyncs::text FROM idemesh.peers"
	before := text(m.A, resyncs) + text(m.B, resyncs)

	for _, r := range m.Regions {
		addDay(r, 0)
		r.DB.Exec(pgtest.Owner, "DROP TABLE daily_4")
		m.CatchUp()
	}
	expectEverywhere(t, m, "SELECT count(*)::text FROM daily", "40")
	expectEverywhere(t, m, "SELECT format('%s keys, %s waiting', count(*), count(waits)) FROM idemesh.ledger", "40 keys, 0 waiting")
	m.A.Command("verify")
	expect(t, "resyncs", text(m.A, resyncs)+text(m.B, resyncs), before)
	expect(t, "owed", owed(m, ""), "")
}
