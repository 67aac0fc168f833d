package tables

import (
	"fmt"
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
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

// store is a whole run in one transaction, which inserts its row after the work.
func store(r *region, key string) {
	r.DB.Exec(pgtest.App, "INSERT INTO jobs (token, completed_at, answer, created_at) SELECT $1, began, $2, began FROM (SELECT now() - interval '60 ms') t (began)", key, r.Name)
}

func race(t *testing.T, m *mesh, writes func()) {
	t.Helper()
	m.CutFeeds()
	writes()
	m.Heal()
	m.CatchUp()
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
		time.Sleep(time.Duration(crdt.RelockAfter) * time.Microsecond)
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
	expect(t, "owed to a claim that b takes for a result", owed(m, "between"), "a: duplicate held mapping_changed")

	// Its version says completed, and the application must still be able to work on it.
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
	m.A.DB.Exec(pgtest.App, fmt.Sprintf(old, "captured"))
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
		wait.Equal(t, "rows that never expire in "+r.Name, 4, func() int { return count(r, "idemesh.ledger WHERE expiry = 9e18") })
		expect(t, "rows in "+r.Name, count(r, "jobs"), 4)
	}
	m.A.Command("verify")
	expect(t, "doctor", findings(t, m.A, "lifetime", "table"), "")
	expect(t, "owed", owed(m, ""), "")
}

func TestMappingLengthensLivesAndNeverShortensThem(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, adopting("CREATE TABLE seen (token text PRIMARY KEY)", keytable.Mapping{Name: "seen", Key: []string{"token"}, TTL: time.Hour}))
	m.A.DB.Exec(pgtest.App, "INSERT INTO seen VALUES ('before adoption')")
	m.Start()
	m.B.DB.Exec(pgtest.App, "INSERT INTO seen VALUES ('captured')")
	m.CatchUp()
	expectHours := func(want string) {
		for _, r := range m.Regions {
			wait.Equal(t, "the scan in "+r.Name, "done", func() string { return text(r, "SELECT scan FROM idemesh.tables") })
			wait.Equal(t, "the hours left in "+r.Name, want, func() string {
				return text(r, "SELECT round((expiry / 1e6 - extract(epoch FROM now())) / 3600)::text FROM idemesh.ledger ORDER BY key")
			})
		}
	}
	setTTL := func(r *region, ttl time.Duration) {
		shape := text(r, "SELECT shape FROM idemesh.tables")
		r.Config.Table.TTL = ttl
		r.Migrate()
		wait.For(t, "a scan to begin", func() bool { return text(r, "SELECT shape FROM idemesh.tables") != shape })
	}
	setTTL(m.A, 9*time.Hour)
	expectHours("9; 9")
	m.B.DB.Exec(pgtest.App, "INSERT INTO seen VALUES ('meanwhile')")
	setTTL(m.B, 9*time.Hour)
	expectHours("9; 9; 9")
	setTTL(m.A, 2*time.Hour)
	setTTL(m.B, 2*time.Hour)
	m.B.DB.Exec(pgtest.App, "INSERT INTO seen VALUES ('now')")
	expectHours("9; 9; 9; 2")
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

	const cleaned = "idemesh.ledger WHERE key = 'cleaned'"
	// c hears both others, while b still has the row.
	m.Path(m.B, m.A).Cut()
	m.Path(m.B, m.C).Cut()
	m.A.DB.Exec(pgtest.App, "DELETE FROM jobs WHERE token = 'cleaned'")
	for until := time.Now().Add(2 * time.Second); time.Now().Before(until); {
		m.C.Hear(m.A, m.B)
		expect(t, "copies in c and a while b has not heard", count(m.C, cleaned)+count(m.A, cleaned), 2)
	}
	m.B.DB.Exec(pgtest.App, "UPDATE jobs SET locked_at = now()")
	m.Heal()
	for _, r := range m.Regions {
		wait.Equal(t, "copies in "+r.Name, 0, func() int { return count(r, cleaned) })
	}
	m.Converge()
	expect(t, "rows", text(m.C, "SELECT token FROM jobs"), "kept")

	// One region may have forgotten a deletion that another still has.
	store(m.C, "again")
	m.CatchUp()
	m.CutFeeds()
	m.C.DB.Exec(pgtest.App, "DELETE FROM jobs WHERE token = 'again'")
	m.A.Stop()
	time.Sleep(m.C.Config.Lease) // No deletion is forgotten sooner.
	m.A.DB.Exec(pgtest.Superuser, "DELETE FROM jobs WHERE token = 'again'; DELETE FROM idemesh.ledger WHERE key = 'again'")
	m.A.Start()
	store(m.A, "again")
	m.Heal()
	m.CatchUp()
	expect(t, "the key's next use", text(m.C, "SELECT answer FROM jobs WHERE token = 'again'"), "a")
	expect(t, "owed", owed(m, ""), "")
}
