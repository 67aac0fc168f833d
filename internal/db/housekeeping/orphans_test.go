package housekeeping_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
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
	wait.Equal(t, "both keys to be judged again", 0, count("idemesh.revisits WHERE due = 0"))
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

func TestPurgeReportsLostRunsButNoneThatCameBack(t *testing.T) {
	for _, orphans := range []string{config.OrphansFail, config.OrphansKeep} {
		t.Run(orphans, func(t *testing.T) {
			// The search for orphans is ten minutes away, so only the purge sees these rows.
			m := meshtest.New(t, meshtest.Options{Regions: 1, Configure: func(c *config.Config) {
				c.Housekeeping.Every, c.Housekeeping.Orphans = 20*time.Millisecond, orphans
			}})
			m.A.Migrate()
			m.A.DB.Exec(pgtest.Superuser, `UPDATE idemesh.region SET adopted = 1; SET LOCAL idemesh.merging = 'on';
				INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, expires_at)
				SELECT 't', 's', unnest('{a-lost,b-renewed,c-replaced,d-locked,e-lost}'::text[]), 'h', now() - interval '1 hour'`)
			// The first report waits here, after the scan.
			reports, row := m.A.DB.Connect(pgtest.Superuser), m.A.DB.Connect(pgtest.App)
			_, err := reports.Exec(t.Context(), "BEGIN; LOCK idemesh.compensations IN SHARE MODE")
			must(t, err)
			_, err = row.Exec(t.Context(), "BEGIN; SELECT FROM idempotency_keys WHERE key = 'd-locked' FOR UPDATE")
			must(t, err)
			m.A.Launch()
			wait.For(t, "the first report", func() bool {
				return pgtest.Value[bool](m.A.DB, `SELECT EXISTS (SELECT FROM pg_locks JOIN pg_database d ON d.oid = database
					WHERE d.datname = current_database() AND relation = 'idemesh.compensations'::regclass AND NOT granted
					  AND pid IN (SELECT pid FROM pg_stat_activity WHERE query LIKE '-- Stores a merge%'))`)
			})
			m.A.DB.Exec(pgtest.App, `UPDATE idempotency_keys SET request_hash = 'h' WHERE key = 'b-renewed';
				DELETE FROM idempotency_keys WHERE key = 'c-replaced'; INSERT INTO idempotency_keys VALUES ('t', 's', 'c-replaced', 'h')`)
			must(t, reports.Close(t.Context()))

			wait.Equal(t, "the rows", "[b-renewed c-replaced d-locked]", func() string { return keysOf(m.A, "SELECT key FROM idempotency_keys") })
			if got := keysOf(m.A, doubted); got != "[a-lost d-locked e-lost]" {
				t.Errorf("in doubt: %s", got)
			}
		})
	}
}

func TestLostClaimsOfEarlierReleasesAreReportedOrMayRunAgain(t *testing.T) {
	m := meshtest.Start(t, meshtest.Options{Regions: 1, Configure: func(c *config.Config) { c.Lease, c.Housekeeping.Every = time.Hour, 20*time.Millisecond }})
	m.A.DB.Exec(pgtest.Superuser, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, if_lost, doubt) VALUES
			('t', 's', 'crashed', 'h', 'hold', NULL), ('t', 's', 'unreported', 'h', 'hold', 'panic'), ('t', 's', 'reported', 'h', NULL, 'panic'),
			('t', 's', 'repeatable', 'h', 'rerun', NULL), ('t', 's', 'running', 'h', 'hold', NULL);
		SET LOCAL idemesh.merging = 'on';
		UPDATE idempotency_keys SET idemesh_edit = idemesh_edit - 3700e6 WHERE key IN ('crashed', 'repeatable')`)
	wait.Equal(t, "in doubt", "[crashed unreported]", func() string { return keysOf(m.A, doubted) })
	rows, err := claim.New(m.A.DB.Pool(pgtest.Agent), openStore(t, m.A))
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

func openStore(t *testing.T, r *meshtest.Region) *ledger.Store {
	pool, err := db.Connect(t.Context(), r.DB.URL(pgtest.Agent))
	must(t, err)
	t.Cleanup(pool.Close)
	st, err := ledger.OpenStore(t.Context(), pool, ledger.StoreOptions{Region: r.Name})
	must(t, err)
	return st
}

func TestRowThatReplacedAMarkedOneIsNotReported(t *testing.T) {
	m := meshtest.New(t, meshtest.Options{Regions: 1})
	m.A.Migrate()
	st := openStore(t, m.A)
	m.A.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, doubt)
		VALUES ('t', 's', 'marked', 'h', 'timeout'), ('t', 's', 'fresh', 'h', NULL)`)
	for _, key := range []string{"marked", "fresh"} {
		must(t, st.ReportInDoubt(t.Context(), keytable.NewKey("t", "s", key), "timeout"))
	}
	if got := keysOf(m.A, doubted); got != "[marked]" {
		t.Errorf("in doubt: %s", got)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
