package scenarios

import (
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/migrations"
)

func TestCopiesFromBeforeAdoptionAreOneExecution(t *testing.T) {
	t.Parallel()
	adoptCopies(t, 5000)
}

func adoptCopies(t *testing.T, rows int) {
	m := meshtest.New(t, adopting(`CREATE TABLE copied (
		token int PRIMARY KEY, state text NOT NULL, answer text, created_at timestamptz NOT NULL, expires_at timestamptz NOT NULL)`,
		keytable.Mapping{Name: "copied", Key: []string{"token"}}))
	for _, r := range m.Regions {
		r.Config.Lease = shortLease // A claim from before adoption keeps its row for that long.
		r.DB.Exec(pgtest.App, `INSERT INTO copied SELECT i, CASE WHEN i IN (3, 4) THEN 'pending' ELSE 'completed' END, 'old', '2020-01-01Z', '2200-01-01Z'
			FROM generate_series(1, $1::int) i`, rows)
	}
	m.A.Migrate()
	// The WAL does not say what this row was before, and the scan has yet to read it.
	m.A.DB.Exec(pgtest.App, "UPDATE copied SET answer = 'before the scan' WHERE token = 6")
	m.A.Start()
	wait.Equal(t, "a's scan", "closed", func() string { return text(m.A, "SELECT gap FROM idemesh.tables") })
	m.A.DB.Exec(pgtest.App, `UPDATE copied SET answer = 'once adopted' WHERE token = 1; DELETE FROM copied WHERE token = 5;
		UPDATE copied SET state = 'completed', answer = 'finished in a' WHERE token = 3`)
	m.B.DB.Exec(pgtest.App, `UPDATE copied SET answer = 'written before adoption' WHERE token = 2;
		UPDATE copied SET state = 'completed', answer = 'finished in b' WHERE token = 4`)
	const writers = "SELECT DISTINCT xmin::text FROM copied WHERE token > 6"
	before := map[*region]string{m.A: text(m.A, writers), m.B: text(m.B, writers)}
	m.B.Migrate()
	m.B.Start()
	m.Converge()
	for _, r := range m.Regions {
		expect(t, "rows in "+r.Name, count(r, "copied"), rows-1)
		expect(t, "the edits in "+r.Name, text(r, "SELECT answer FROM copied WHERE token <= 6 ORDER BY token"),
			"once adopted; written before adoption; finished in a; finished in b; before the scan")
		expect(t, "writers in "+r.Name+" of the rows that nobody edited", text(r, writers), before[r])
	}
	const items = "SELECT concat_ws(' ', key->>'token', state, reason) FROM idemesh.compensations WHERE reason <> 'withdrawn'"
	expect(t, "items", text(m.A, items)+text(m.B, items), "6 held before_adoption")
	expect(t, "the conflicts in a", text(m.A, "SELECT kind || ' ' || (key->>'token') FROM idemesh.conflicts ORDER BY 1"), "copies_differ 2; copies_differ 4; duplicate 6")
}

func TestCloneBecomesARegionAndOwesNothing(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, payments(3, longLease))
	for _, r := range []*region{m.A, m.B} {
		r.Migrate()
		r.Start()
	}
	raced, rerun, running := keyIn(m, "raced"), keyIn(m, "rerun"), keyIn(m, "running")
	m.CutFeeds()
	raced.a.run()
	raced.b.run()
	rerun.a.run()
	rerun.a.delete()
	rerun.a.run()
	running.a.claim()
	m.Heal()
	m.CatchUp(m.A, m.B)

	m.Stop()
	server := m.A.DB.Server
	must(t, m.C.DB.Drop(t.Context()))
	wait.NoError(t, "a copy of a's database", func() error {
		must(t, server.Exec(t.Context(), "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = $1", m.A.DB.Name))
		return server.Exec(t.Context(), "CREATE DATABASE "+m.C.DB.Name+" OWNER "+pgtest.Owner+" TEMPLATE "+m.A.DB.Name)
	})
	m.A.DB.Pool(pgtest.App).Reset()
	m.A.DB.Pool(pgtest.Superuser).Reset()
	must(t, migrations.Run(t.Context(), migrations.Options{
		URL: m.C.DB.URL(pgtest.Owner), AgentRole: pgtest.Agent, AgentURL: m.C.DB.URL(pgtest.Agent),
		Region: "c", Peers: m.C.Config.Peers(), Tables: m.C.Config.Mappings(), Cloned: true,
	}))
	running.a.complete()
	keyIn(m, "new").c.run()
	m.Start()
	m.CatchUp()
	ending{row: "completed by b", conflicts: "duplicate", a: aLostToB}.check(t, m, "raced")
	ending{row: "completed by a"}.check(t, m, "rerun")
	ending{row: "completed by a"}.check(t, m, "running")
	ending{row: "completed by c"}.check(t, m, "new")
}
