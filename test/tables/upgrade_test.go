package tables

import (
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/migrations"
	"github.com/idemesh/idemesh/test/release"
)

func TestFirstReleasesWrongMappingIsCorrectedWithoutAFalseRefund(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, adopting(jobsTable, unmapped))
	release.Use(t, release.First, m.A, m.B)
	m.Start()
	m.A.DB.Exec(pgtest.App, "INSERT INTO jobs VALUES ('old', NULL, now(), 'a', now() - interval '400 days')")
	claim(m.A, "abandoned")
	claim(m.A, "running")
	race(t, m, func() {
		claim(m.A, "only run")
		finish(m.A, "only run")
		claim(m.B, "only run")
		claim(m.A, "claims")
		claim(m.B, "claims")
	})
	expect(t, "owed under the first release", owed(m, ""), "a: duplicate queued plain; a: duplicate queued plain")

	release.Upgrade(t, m.A)
	wait.Equal(t, "owed for the only run after the upgrade", "a: duplicate held unmapped_state", func() string { return owed(m, "only run") })
	release.Upgrade(t, m.B)
	for _, r := range m.Regions {
		r.Config.Table.State, r.Config.Table.TTL, r.Config.Table.Effect = byFinish, keytable.Forever, "answer"
		r.Migrate()
		m.CatchUp()
	}

	finish(m.A, "running")
	m.B.DB.Exec(pgtest.App, "UPDATE jobs SET locked_at = now() WHERE token = 'abandoned'")
	finish(m.B, "abandoned")
	race(t, m, func() { store(m.A, "twice"); store(m.B, "twice") })
	for _, r := range m.Regions {
		wait.Equal(t, "the results in "+r.Name, "abandoned b; old a; running a; twice b", func() string {
			return text(r, "SELECT token || ' ' || answer FROM jobs WHERE completed_at IS NOT NULL ORDER BY 1")
		})
	}
	m.A.Command("verify")
	expect(t, "owed for two results", owed(m, "twice"), "a: duplicate queued plain")
	expect(t, "items", text(m.A, "SELECT key_parts[1] || ' ' || state FROM idemesh.compensations ORDER BY 1"), "claims held; only run held; twice queued")
	expect(t, "items in b", count(m.B, "idemesh.compensations"), 0)
}

func TestWhatTheSecondReleaseQueuedWithoutProofIsHeld(t *testing.T) {
	t.Parallel()
	mapping := unmapped
	mapping.State = byFinish
	m := meshtest.New(t, adopting(jobsTable, mapping))
	release.Use(t, release.Second, m.A, m.B)
	m.Start()
	twice := func(key string) { race(t, m, func() { store(m.A, key); store(m.B, key) }) }
	claimOne := func() int { return count(m.A, "idemesh.claim_compensation()") }
	twice("sent")
	wait.Equal(t, "items taken", 1, claimOne)
	twice("queued")
	expect(t, "owed under that release", owed(m, "queued"), "a: duplicate queued plain")

	// Its agent goes on merging for a while after the migration.
	must(t, migrations.Run(t.Context(), migrations.Options{URL: m.A.DB.URL(pgtest.Owner), AgentRole: pgtest.Agent, Region: m.A.Name, Mapping: m.A.Config.Table}))
	twice("meanwhile")
	const held = "a: duplicate held effect_missing"
	expect(t, "owed after the migration", owed(m, ""), "a: duplicate done plain; "+held+"; "+held)

	release.Upgrade(t, m.A)
	m.A.DB.Exec(pgtest.App, "UPDATE jobs SET locked_at = now()")
	m.CatchUp()
	expect(t, "owed once all are judged again", owed(m, ""), "a: duplicate done plain; "+held+"; "+held)
	expect(t, "overturned", count(m.A, "idemesh.compensations WHERE overturned"), 0)
	expect(t, "items taken", claimOne(), 0)
}
