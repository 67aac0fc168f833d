package tables

import (
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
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
	m.Stop() // That release reads its peers' databases, with no link in between.
	claim(m.A, "only run")
	finish(m.A, "only run")
	claim(m.B, "only run")
	claim(m.A, "claims")
	claim(m.B, "claims")
	m.Start()
	wait.Equal(t, "owed under the first release", "a: duplicate queued plain; a: duplicate queued plain", func() string { return owed(m, "") })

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
