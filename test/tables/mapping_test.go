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

const jobsTable = `CREATE TABLE jobs (token text PRIMARY KEY, locked_at timestamptz, completed_at timestamptz, answer text,
	created_at timestamptz NOT NULL DEFAULT now())`

// usedJobsTable has one result, long expired, so nothing shows that its rows start as claims.
const usedJobsTable = jobsTable + "; INSERT INTO jobs VALUES ('past', NULL, '2020-01-01', NULL, '2020-01-01')"

var (
	unmapped = keytable.Mapping{Name: "jobs", Key: []string{"token"}, TTL: 72 * time.Hour}
	byFinish = keytable.States{CompletedIfSet: "completed_at"}
)

func claim(r *region, key string) {
	r.DB.Exec(pgtest.App, "INSERT INTO jobs (token) VALUES ($1)", key)
}

func finish(r *region, key string) {
	r.DB.Exec(pgtest.App, "UPDATE jobs SET completed_at = now(), answer = $2 WHERE token = $1", key, r.Name)
}

func store(r *region, key string) {
	r.DB.Exec(pgtest.App, "INSERT INTO jobs (token, completed_at, answer) VALUES ($1, now(), $2)", key, r.Name)
}

func race(t *testing.T, m *mesh, writes func()) {
	t.Helper()
	m.CutFeeds()
	writes()
	m.Heal()
	judged(t, m)
}

func TestOnlyTwoNamedEffectsAreRefundedWithoutAPerson(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		state           keytable.States
		effect          string
		results, claims string
	}{
		"no state and no effect": {results: "a: duplicate held unmapped_state", claims: "a: duplicate held unmapped_state"},
		"no state":               {effect: "answer", results: "a: duplicate queued plain", claims: "a: duplicate held unmapped_state"},
		"no effect":              {state: byFinish, results: "a: duplicate held effect_missing", claims: "a: in_doubt held lease_expired"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mapping := unmapped
			mapping.State, mapping.Effect = c.state, c.effect
			m := meshtest.Start(t, adopting(usedJobsTable, mapping))
			race(t, m, func() {
				store(m.A, "results")
				store(m.B, "results")
				claim(m.A, "claims")
				claim(m.B, "claims")
			})
			expect(t, "owed for two results", owed(m, "results"), c.results)
			wait.Equal(t, "owed for two claims", c.claims, func() string { return owed(m, "claims") })
		})
	}
}

// A user who asks for no proof is still spared every other doubt.
func TestListingEffectMissingLetsNoOtherDoubtThrough(t *testing.T) {
	t.Parallel()
	mapping := unmapped
	mapping.State = byFinish
	m := meshtest.New(t, adopting(jobsTable, mapping))
	m.A.Config.Compensation.DeliverHeld, m.A.Config.Lease = []string{"effect_missing"}, time.Hour
	m.Start()
	race(t, m, func() {
		claim(m.A, "relocked")
		store(m.B, "relocked")
		time.Sleep(keytable.RelockAfter)
		m.A.DB.Exec(pgtest.App, "UPDATE jobs SET locked_at = now()")
		finish(m.A, "relocked")
		store(m.A, "twice")
		store(m.B, "twice")
	})
	wait.Equal(t, "owed for two results", "a: duplicate queued effect_missing", func() string { return owed(m, "twice") })
	expect(t, "owed for a relocked row", owed(m, "relocked"), "a: duplicate held relocked")

	m.A.Config.Table.TTL *= 2
	m.A.Migrate()
	expect(t, "owed once the mapping has changed", owed(m, "twice"), "a: duplicate held mapping_changed")
}

func TestMappingIsCorrectedOneRegionAtATimeWithoutAFalseRefund(t *testing.T) {
	t.Parallel()
	mapping := unmapped
	mapping.Effect = "answer"
	m := meshtest.Start(t, adopting(usedJobsTable, mapping))
	race(t, m, func() { store(m.A, "queued"); store(m.B, "queued") })
	expect(t, "owed under the wrong mapping", owed(m, "queued"), "a: duplicate queued plain")
	claim(m.A, "running")
	claim(m.A, "slow")

	// No agent is restarted.
	m.A.Config.Table.State = byFinish
	m.A.Migrate()
	expect(t, "owed once a is corrected", owed(m, "queued"), "a: duplicate held mapping_changed")
	m.CatchUp()
	race(t, m, func() { claim(m.B, "hung"); claim(m.A, "hung"); finish(m.A, "hung") })
	expect(t, "owed for a claim in b that loses to a's result", owed(m, "hung"), "b: duplicate held unmapped_state")
	race(t, m, func() { claim(m.A, "between"); finish(m.A, "between"); claim(m.B, "between") })
	expect(t, "owed to a claim that b stamps as a result", owed(m, "between"), "a: duplicate held mapping_changed")

	// Its stamps say completed, and the application must still be able to work on it.
	m.A.DB.Exec(pgtest.App, "UPDATE jobs SET locked_at = now() WHERE token = 'running'")
	expect(t, "the renewed claim", count(m.A, "jobs WHERE locked_at IS NOT NULL"), 1)
	finish(m.A, "running")

	m.B.Config.Table.State = byFinish
	m.B.Migrate()
	race(t, m, func() {
		finish(m.A, "slow")
		m.B.DB.Exec(pgtest.App, "UPDATE jobs SET locked_at = now() WHERE token = 'slow'")
		finish(m.B, "slow")
		store(m.A, "once")
		claim(m.B, "once")
		store(m.A, "twice")
		store(m.B, "twice")
	})
	m.Converge()
	expect(t, "the results", text(m.B, "SELECT token || ' ' || answer FROM jobs WHERE answer IS NOT NULL ORDER BY 1"), "hung a; once a; queued b; running a; slow b; twice b")
	expect(t, "owed for the claim that was under way", owed(m, "running"), "")
	expect(t, "owed for an earlier claim that both regions finished", owed(m, "slow"), "a: duplicate held taken_over")
	expect(t, "owed for one run", owed(m, "once"), "b: in_doubt held lease_expired")
	expect(t, "owed for two", owed(m, "twice"), "a: duplicate queued plain")
	expect(t, "owed for the first race", owed(m, "queued"), "a: duplicate held mapping_changed")
}

func TestKeysThatCountedAsExpiredAreNamedAndThenCopied(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, adopting(jobsTable, unmapped))
	const old = "INSERT INTO jobs VALUES ('%s', NULL, now(), 'x', now() - interval '400 days')"
	for _, r := range m.Regions {
		r.DB.Exec(pgtest.App, fmt.Sprintf(old, "before adoption in "+r.Name))
	}
	m.Start()
	m.A.DB.Exec(pgtest.App, fmt.Sprintf(old, "stamped"))
	store(m.B, "young")
	m.CatchUp()
	expect(t, "rows in b", count(m.B, "jobs"), 2)
	found := findings(t, m.A, "lifetime")
	contains(t, found, "2 rows are older than table.ttl")
	contains(t, found, "table.ttl: never")

	for _, r := range m.Regions {
		r.Config.Table.TTL = keytable.Forever
		r.Migrate()
	}
	for _, r := range m.Regions {
		wait.Equal(t, "rows that never expire in "+r.Name, 4, func() int { return count(r, "jobs WHERE coalesce(idemesh_expiry, 9e18) = 9e18") })
	}
	m.A.Command("verify")
	expect(t, "doctor", findings(t, m.A, "lifetime", "table"), "")
	expect(t, "owed", owed(m, ""), "")
}

func TestDeletedRowsWithoutAnExpiryAreForgottenOnceEveryRegionHasHeard(t *testing.T) {
	t.Parallel()
	options := adopting(jobsTable, keytable.Mapping{Name: "jobs", Key: []string{"token"}, State: byFinish, TTL: keytable.Forever})
	options.Regions = 3
	m := meshtest.Start(t, options)
	store(m.C, "cleaned")
	store(m.C, "kept")
	m.CatchUp()

	// c hears both others, while b still has the row.
	m.Path(m.B, m.A).Cut()
	m.Path(m.B, m.C).Cut()
	m.A.DB.Exec(pgtest.App, "DELETE FROM jobs WHERE token = 'cleaned'")
	for until := time.Now().Add(2 * time.Second); time.Now().Before(until); {
		m.C.Hear(m.A, m.B)
		expect(t, "copies in c and a while b has not heard", count(m.C, "idemesh.executions")+count(m.A, "idemesh.executions"), 2)
	}
	m.B.DB.Exec(pgtest.App, "UPDATE jobs SET locked_at = now()")
	m.Heal()
	for _, r := range m.Regions {
		wait.Equal(t, "copies in "+r.Name, 0, func() int { return count(r, "idemesh.executions") })
	}
	m.Converge()
	expect(t, "rows", text(m.C, "SELECT token FROM jobs"), "kept")

	// One region may have forgotten a deletion that another still has.
	store(m.C, "again")
	m.CatchUp()
	m.CutFeeds()
	m.C.DB.Exec(pgtest.App, "DELETE FROM jobs WHERE token = 'again'")
	m.A.DB.Exec(pgtest.Superuser, "BEGIN; SET LOCAL idemesh.merging = on; DELETE FROM jobs WHERE token = 'again'; COMMIT")
	store(m.A, "again")
	m.Heal()
	judged(t, m)
	expect(t, "the key's next use", text(m.C, "SELECT answer FROM jobs WHERE token = 'again'"), "a")
	expect(t, "owed", owed(m, ""), "")
}

func TestRenamedColumnsStopTheLinkUntilEveryRegionHasThem(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, adopting(jobsTable, keytable.Mapping{Name: "jobs", Key: []string{"token"}, State: byFinish, TTL: time.Hour}))
	store(m.A, "deleted")
	m.A.DB.Exec(pgtest.App, "DELETE FROM jobs")
	m.CatchUp()
	const insert = "INSERT INTO runs (name, done_at, answer) VALUES ($1, now(), 'x')"
	rename := func(r *region) {
		r.Config.Table.Name, r.Config.Table.Key, r.Config.Table.State.CompletedIfSet = "runs", []string{"name"}, "done_at"
		must(t, migrations.Run(t.Context(), migrations.Options{
			URL: r.DB.URL(pgtest.Owner), AgentRole: pgtest.Agent, Region: r.Name, Mapping: r.Config.Table,
			Alter: "ALTER TABLE jobs RENAME token TO name; ALTER TABLE jobs RENAME completed_at TO done_at; ALTER TABLE jobs RENAME TO runs",
		}))
	}
	rename(m.A)
	m.A.DB.Exec(pgtest.App, insert, "from a")
	store(m.B, "from b")
	wait.NoError(t, "b to name the column", func() error { return logged(m.B, "is missing; add or rename it in every region") })
	expect(t, "rows in b", count(m.B, "jobs"), 1)

	rename(m.B)
	m.B.DB.Exec(pgtest.App, insert, "deleted")
	for _, r := range m.Regions {
		wait.Equal(t, "the results in "+r.Name, "deleted; from a; from b", func() string { return text(r, "SELECT name FROM runs WHERE done_at IS NOT NULL ORDER BY 1") })
	}
	expect(t, "owed", owed(m, ""), "")
}
