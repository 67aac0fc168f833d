package housekeeping_test

import (
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/db/housekeeping"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/ledgertest"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestOrphanStaysInDoubtWhenItsKeyCompletesLater(t *testing.T) {
	m := meshtest.Start(t, meshtest.Options{Regions: 1, Configure: func(c *config.Config) {
		c.Lease, c.Housekeeping.OrphanAfter, c.Housekeeping.Every = 100*time.Millisecond, 100*time.Millisecond, time.Second
		c.Housekeeping.Orphans = config.OrphansFail
	}})
	count := func(from string) func() int {
		return func() int { return pgtest.Value[int](m.A.DB, "SELECT count(*) FROM "+from) }
	}
	m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', 'rerun', 'h'), ('t', 's', 'late', 'h')")
	wait.Equal(t, "the orphans to be failed", 2, count("idempotency_keys WHERE state = 'failed'"))

	m.A.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET state = 'pending' WHERE key = 'rerun'; UPDATE idempotency_keys SET state = 'completed'")
	must(t, openStore(t, m.A).Rejudge(t.Context(), keytable.NewKey("t", "s", "rerun"), keytable.NewKey("t", "s", "late")))
	for from, want := range map[string]int{
		"idempotency_keys WHERE state = 'completed'":                       2,
		"idemesh.compensations WHERE kind = 'in_doubt' AND state = 'held'": 2,
		"idemesh.evidence WHERE \"row\" ->> 'key' = 'late'":                1,
	} {
		if got := count(from)(); got != want {
			t.Errorf("%d of %s, want %d", got, from, want)
		}
	}
}

func TestOrphanIsReportedAndByDefaultLeftPending(t *testing.T) {
	m := meshtest.Start(t, meshtest.Options{Regions: 1, Configure: func(c *config.Config) {
		c.Lease, c.Housekeeping.OrphanAfter, c.Housekeeping.Every = 100*time.Millisecond, 100*time.Millisecond, 20*time.Millisecond
	}})
	// The second report shows that the round of the first is over.
	for _, step := range [][2]string{{"a", "[a]"}, {"b", "[a b]"}} {
		m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', $1, 'h')", step[0])
		wait.Equal(t, "in doubt", step[1], func() string { return keysOf(m.A, doubted) })
	}
	if m.A.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET state = 'pending' WHERE state = 'failed'") != 0 {
		t.Error("an application that retries failures would run a key in doubt again")
	}
}

func keysOf(r *meshtest.Region, query string) string {
	return fmt.Sprint(pgtest.Column[string](r.DB, query+" ORDER BY 1"))
}

const doubted = "SELECT key ->> 'key' FROM idemesh.compensations WHERE kind = 'in_doubt' AND state = 'held'"

func TestPurgeReportsLostRunsAndPassesOverLockedRows(t *testing.T) {
	// Alone: an open transaction delays other meshes' slots and scans.
	m := meshtest.Start(t, meshtest.Options{Regions: 1, Configure: func(c *config.Config) {
		c.Lease, c.Housekeeping.OrphanAfter, c.Housekeeping.Every = 100*time.Millisecond, 100*time.Millisecond, 20*time.Millisecond
	}})
	awaitCapture(t, m.A, 0)
	m.A.Stop()
	m.A.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, expires_at)
		SELECT 't', 's', unnest('{a-lost,b-locked,c-lost}'::text[]), 'h', now() + interval '1 ms'`)
	_, err := m.A.DB.Connect(pgtest.App).Exec(t.Context(), "BEGIN; SELECT FROM idempotency_keys WHERE key = 'b-locked' FOR UPDATE")
	must(t, err)
	m.A.Start()
	wait.Equal(t, "the rows", "[b-locked]", func() string { return keysOf(m.A, "SELECT key FROM idempotency_keys") })
	wait.Equal(t, "in doubt", "[a-lost b-locked c-lost]", func() string { return keysOf(m.A, doubted) })
}

// sameEachTime is a table in which a renewal, or a key's next use, leaves the row as it was.
var sameEachTime = meshtest.Options{
	Regions: 1, DDL: "CREATE TABLE idempotency_keys (key text PRIMARY KEY, state text)",
	Mapping: keytable.Mapping{Key: []string{"key"}, TTL: time.Hour},
}

// keep runs housekeeping without an agent. lead starts the ledger's writer.
func keep(t *testing.T, options meshtest.Options) (r *meshtest.Region, lead func() (stop func()), start func()) {
	r = meshtest.New(t, options).A
	r.Migrate()
	r.Config.Housekeeping.Enabled, r.Config.Housekeeping.Every = new(true), 20*time.Millisecond
	keeper := housekeeping.New(housekeeping.Options{Config: r.Config, Store: openStore(t, r), Serving: &claim.Serving{}, Leading: func() bool { return true }, Logger: slog.New(slog.DiscardHandler)})
	lead = func() func() {
		return ledgertest.Lead(t, ledger.Options{URL: r.DB.URL(pgtest.Agent), Region: r.Name, Lease: r.Config.Lease})
	}
	return r, lead, func() {
		var running sync.WaitGroup
		running.Go(func() { keeper.Run(t.Context()) })
		t.Cleanup(running.Wait)
	}
}

func awaitCapture(t *testing.T, r *meshtest.Region, past time.Duration) {
	until := time.Now().Add(past).UnixMicro()
	wait.For(t, "capture", func() bool { return pgtest.Value[int64](r.DB, "SELECT "+ledger.CapturedUntilSQL) > until })
}

func TestPurgeSparesARowThatCaptureHasNotRead(t *testing.T) {
	t.Parallel()
	options := sameEachTime
	options.Mapping.TTL = 3 * time.Second
	r, lead, start := keep(t, options)
	stop := lead()
	awaitCapture(t, r, 0)
	r.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys SELECT unnest('{expired,reused,running}'::text[]), 'completed'")
	awaitCapture(t, r, options.Mapping.TTL)
	stop()
	r.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key <> 'expired'")
	r.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('reused', 'completed'), ('running', 'pending')")
	start()
	wait.For(t, "the purge to act or to ask", func() bool {
		return pgtest.Value[bool](r.DB, "SELECT (SELECT count(*) FROM idempotency_keys) < 3 OR EXISTS (SELECT FROM idemesh.requests)")
	})
	lead()
	wait.Equal(t, "the rows", "[reused running]", func() string { return keysOf(r, "SELECT key FROM idempotency_keys") })
}

func TestSlowCaptureMakesNoHandlerAnOrphan(t *testing.T) {
	t.Parallel()
	r, lead, start := keep(t, sameEachTime)
	r.Config.Lease, r.Config.Housekeeping.OrphanAfter, r.Config.Housekeeping.Orphans = 3*time.Second, 3*time.Second, config.OrphansDelete
	stop := lead()
	awaitCapture(t, r, 0)
	r.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('silent', 'pending'), ('renewed', 'pending')")
	awaitCapture(t, r, 0)
	stop()
	start()
	renew := func() { r.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET state = state WHERE key = 'renewed'") }
	stopped := time.Now()
	wait.For(t, "a lease to pass", func() bool { renew(); return time.Since(stopped) > r.Config.Lease })
	lead()
	wait.Equal(t, "the rows", "[renewed]", func() string { renew(); return keysOf(r, "SELECT key FROM idempotency_keys") })
	if got := keysOf(r, doubted); got != "[silent]" {
		t.Errorf("in doubt: %s", got)
	}
}

func TestDeletedKeyWithoutAnExpiryIsForgottenOnceAllHaveHeard(t *testing.T) {
	t.Parallel()
	options := sameEachTime
	options.Regions, options.Mapping.TTL = 3, keytable.Forever
	m := meshtest.Start(t, options)
	entries := func(r *meshtest.Region) int { return pgtest.Value[int](r.DB, "SELECT count(*) FROM idemesh.ledger") }
	m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('deleted', 'completed'), ('kept', 'completed')")
	m.Converge()
	m.Isolate(m.C)
	m.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'deleted'")
	awaitCapture(t, m.A, 2*time.Second)
	m.CatchUp(m.A, m.B)
	if entries(m.A) != 2 || entries(m.B) != 2 {
		t.Error("the deletion was forgotten before c had heard of it")
	}
	m.Heal()
	for _, r := range m.Regions {
		wait.Equal(t, "entries in "+r.Name, 1, func() int { return entries(r) })
	}
	m.Converge()
}

func TestLostClaimsAreReportedOnceOrMayRunAgain(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 1, Configure: func(c *config.Config) { c.Lease, c.Housekeeping.Every = time.Hour, 20*time.Millisecond }})
	m.A.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, if_lost, doubt) VALUES
			('t', 's', 'crashed', 'h', 'hold t1 a 1', NULL), ('t', 's', 'unreported', 'h', 'hold t2 a ' || $1, 'panic'),
			('t', 's', 'reported', 'h', 'reported t3 a 1', 'panic'), ('t', 's', 'repeatable', 'h', 'rerun t4 a 1', NULL),
			('t', 's', 'running', 'h', 'hold t5 a ' || $1, NULL)`, fmt.Sprint(time.Now().UnixMicro()))
	wait.Equal(t, "marked as reported", "[crashed reported unreported]", func() string {
		return keysOf(m.A, "SELECT key FROM idempotency_keys WHERE if_lost LIKE 'reported %'")
	})
	awaitCapture(t, m.A, 0)
	if got := keysOf(m.A, doubted) + keysOf(m.A, "SELECT operation FROM idemesh.evidence"); got != "[crashed unreported][]" {
		t.Errorf("in doubt, and late writes: %s", got)
	}
	rows, err := claim.New(m.A.DB.Pool(pgtest.Agent), openStore(t, m.A), keytable.DefaultLabel)
	must(t, err)
	for key, want := range map[string]claim.Phase{
		"crashed": claim.InDoubt, "unreported": claim.InDoubt, "reported": claim.InDoubt, "repeatable": claim.InDoubt, "running": claim.Running,
	} {
		row, err := rows.Read(t.Context(), keytable.NewKey("t", "s", key))
		if must(t, err); row.Phase(time.Hour) != want {
			t.Errorf("%s: %+v is not in phase %d", key, row, want)
		}
	}
}

func TestALateOutcomeReopensADismissedOrphan(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 1, Configure: func(c *config.Config) {
		c.Lease, c.Housekeeping.OrphanAfter, c.Housekeeping.Every = 100*time.Millisecond, 100*time.Millisecond, 20*time.Millisecond
		c.Housekeeping.Orphans = config.OrphansFail
	}})
	m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', 'cleaned', 'h'), ('t', 's', 'late', 'h')")
	wait.Equal(t, "failed", "[cleaned late]", func() string { return keysOf(m.A, "SELECT key FROM idempotency_keys WHERE state = 'failed'") })
	awaitCapture(t, m.A, 0)
	for _, id := range pgtest.Column[string](m.A.DB, "SELECT id FROM idemesh.compensations") {
		_, err := compensation.NewQueue(m.A.DB.Pool(pgtest.Agent)).Decide(t.Context(), id, compensation.Dismiss, compensation.Decision{Actor: "operator"})
		must(t, err)
	}
	m.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'cleaned'; UPDATE idempotency_keys SET state = 'completed'")
	wait.For(t, "an item to reopen", func() bool { return keysOf(m.A, doubted) != "[]" })
	if got := keysOf(m.A, doubted); got != "[late]" {
		t.Errorf("reopened: %s", got)
	}
}

func openStore(t *testing.T, r *meshtest.Region) *ledger.Store {
	pool, err := db.Connect(t.Context(), r.DB.URL(pgtest.Agent))
	must(t, err)
	t.Cleanup(pool.Close)
	st, err := ledger.OpenStore(t.Context(), pool, ledger.StoreOptions{Region: r.Name, Lease: r.Config.Lease})
	must(t, err)
	return st
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
