package faults

import (
	"context"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/leader"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/db/verify"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/ops/doctor"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

// finding returns what doctor, run in r, says that holds the words.
func finding(t *testing.T, r *region, words string) doctor.Finding {
	t.Helper()
	findings := doctor.Examine(t.Context(), r.Config, "test").Findings
	at := slices.IndexFunc(findings, func(f doctor.Finding) bool { return strings.Contains(f.Detail, words) })
	if at < 0 {
		t.Fatalf("doctor does not say %q: %+v", words, findings)
	}
	return findings[at]
}

func writeSegments(database *pgtest.DB, n int) {
	for range n {
		database.Exec(pgtest.Superuser, "SET LOCAL synchronous_commit = local; SELECT pg_logical_emit_message(true, '', ''), pg_switch_wal()")
	}
}

func TestAReaderIsNeverTheSynchronousStandby(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	set := func(names string) {
		m.A.DB.Exec(pgtest.Superuser, "ALTER SYSTEM SET synchronous_standby_names = '"+names+"'")
		m.A.DB.Exec(pgtest.Superuser, "SELECT pg_reload_conf()")
	}
	set("*")
	defer set("")
	// Commits wait only once the checkpointer has read the setting. The agent's own show when.
	wait.For(t, "commits to wait for a standby", func() bool { return count(m.A, "pg_stat_activity WHERE wait_event = 'SyncRep'") > 0 })
	committed, app := make(chan error, 1), m.A.DB.Connect(pgtest.App)
	go func() {
		_, err := app.Exec(t.Context(), "INSERT INTO idempotency_keys VALUES ('t', 's', 'k', 'h')")
		committed <- err
	}()
	wait.Equal(t, "the row to be read", 1, func() int { return rows(m.B) })

	writeSegments(m.A.DB, 3)
	end := pgtest.Value[string](m.A.DB, "SELECT pg_current_wal_lsn()::text")
	wait.Equal(t, "the slot to advance all the same", 1, func() int {
		expect(t, "synchronous standbys", count(m.A, "pg_stat_replication WHERE sync_state IN ('sync', 'quorum')"), 0)
		return count(m.A, "pg_replication_slots WHERE confirmed_flush_lsn >= '"+end+"'")
	})
	m.B.Hear(m.A)
	expect(t, "commits that succeeded without a standby", len(committed), 0)
	expect(t, "resyncs", resyncs(m.B, m.A), 1)
	expect(t, "the finding", finding(t, m.B, "synchronous_standby_names").Level, doctor.Warning)

	set("")
	must(t, <-committed)
	m.Converge()
}

func TestACatchUpOutlastsTheDatabasesTimeouts(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	m.B.Stop()
	complete(m.A, "k", 30_000)
	for _, r := range m.Regions {
		// transaction_timeout exists from Postgres 17 on.
		for _, name := range pgtest.Column[string](r.DB, `SELECT name FROM pg_settings WHERE name ~ '^(transaction|statement|lock|idle_.*)_timeout$' AND context = 'user'`) {
			r.DB.Exec(pgtest.Superuser, "ALTER ROLE agent SET "+name+" = '1s'")
		}
	}
	unblock := blockApply(t, m.B)
	m.B.Start()
	awaitLog(t, m.B, "catching up from the table")
	wait.For(t, "a merge to outlast the timeouts", func() bool {
		return count(m.B, "pg_locks WHERE NOT granted AND waitstart < now() - interval '3 s'") > 0
	})
	unblock()
	awaitHonestly(t, m.B, m.A, time.Now(), 30_000)
	expect(t, "catch-ups", strings.Count(m.B.Log(), "catching up from the table"), 1)
}

func TestAMeshWorksThroughAProxyThatDropsSettings(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2, Processes: true})
	proxy := pgtest.Proxy(t, m.A.DB.Server.Addr(), "application_name", "replication", "options")
	for _, of := range m.Regions {
		for _, r := range m.Regions {
			entry := r.Config.Regions[of.Name]
			entry.Database = of.DB.URLVia(proxy, pgtest.Agent)
			r.Config.Regions[of.Name] = entry
		}
	}
	m.A.DB.Exec(pgtest.Superuser, "ALTER DATABASE "+m.A.DB.Name+" SET DateStyle = 'SQL, DMY'")
	m.Start()
	complete(m.A, "k", 3)
	m.Converge()
	report := doctor.Examine(t.Context(), m.A.Config, "test")
	if report.Problems > 0 {
		t.Errorf("doctor finds %+v", report.Findings)
	}

	must(t, m.B.Process().Signal(syscall.SIGSTOP))
	defer m.B.Kill()
	conn := m.B.DB.Connect(pgtest.Agent)
	wait.For(t, "the hung leader to lose its lock", func() bool {
		led, err := leader.Exists(t.Context(), conn)
		return err == nil && !led
	})
}

func TestAnAgentFrozenWhileItRecordsAnItemDoesNotStopMerges(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	m.B.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', 'lost', 'h')")
	pool, err := db.Connect(t.Context(), m.B.Config.Local().Database)
	must(t, err)
	defer pool.Close()
	store, err := ledger.OpenStore(t.Context(), pool, ledger.StoreOptions{Region: "b", AsAdopted: true})
	must(t, err)
	frozen, thaw := context.WithCancel(t.Context())
	defer thaw()
	holding, ended := make(chan struct{}), make(chan error, 1)
	go func() {
		ended <- store.ReportInDoubtIf(t.Context(), keytable.NewKey("t", "s", "lost"), "lease_expired", func(*crdt.Version) bool {
			close(holding)
			<-frozen.Done()
			return true
		})
	}()
	<-holding
	complete(m.A, "k", 1)
	awaitHonestly(t, m.B, m.A, time.Now(), 2)
	thaw()
	expect(t, "the frozen transaction failed", <-ended != nil, true)
}

func TestADemotedPrimarysSlotIsShownAndCapped(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2, Dedicated: true, Configure: func(c *config.Config) { c.Replication.MaxRetainedWAL = 96 << 20 }})
	old := m.A.DB.Server
	standby, err := old.Standby(t.Context())
	must(t, err)
	t.Cleanup(func() { must(t, standby.Close()) })
	for _, r := range m.Regions {
		a := r.Config.Regions["a"]
		a.Database = strings.Replace(a.Database, "@", "@"+standby.Addr()+",", 1)
		r.Config.Regions["a"] = a
	}
	m.Start()
	must(t, old.SwitchOver(t.Context(), standby))
	promoted := pgtest.Use(t, pgserver.Database{Server: standby, Name: m.A.DB.Name})

	writeSegments(promoted, 2)
	wait.For(t, "the slot to show", func() bool { return m.A.Metric("idemesh_standby_retained_wal_bytes") >= 16<<20 })
	fix := "connect to " + old.Addr() + ", and run: SELECT pg_drop_replication_slot('" + slotOf(m.B, m.A) + "')"
	expect(t, "status gives the fix", strings.Contains(m.A.Command("status"), fix), true)
	expect(t, "doctor's finding", finding(t, m.A, fix).Level, doctor.Problem)

	writeSegments(promoted, 6)
	wait.Equal(t, "the slot to be given up", 0, func() int { return count(m.A, "pg_replication_slots") })
}

func TestAPausedRegionHasNoSlotsUntilItResumes(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 3, Dedicated: true})
	release.Use(t, release.First, m.C)
	release.Began(t, release.First, m.A, m.B)
	m.Start()
	expect(t, "pause", strings.Contains(m.A.Command("region", "pause", "--yes"), "dropped 2 slots"), true)
	complete(m.A, "during", 3)
	complete(m.B, "theirs", 3)
	committed := time.Now()
	for _, r := range []*region{m.B, m.C} {
		wait.For(t, r.Name+" to be refused", func() bool {
			link := view(t, r, m.A)
			return strings.Contains(link.Error, "claim the marker") && strings.Contains(link.Error, "region a is paused") && !link.WithinSLO
		})
	}
	m.A.Hear(m.B)
	expect(t, "slots", count(m.A, "pg_replication_slots"), 0)
	expect(t, "status", strings.Contains(m.A.Command("status"), "Paused"), true)
	finding(t, m.A, "idemesh region resume")
	m.A.Command("region", "pause", "--yes")

	m.A.Command("region", "resume")
	for _, r := range []*region{m.B, m.C} {
		awaitHonestly(t, r, m.A, committed, 6)
	}
	expect(t, "verify, with a region of the first release", strings.Contains(m.A.Command("verify"), "a and c agree on 6 rows"), true)
	expect(t, "a second resume", strings.Contains(m.A.Command("region", "resume"), "was not paused"), true)
}

func TestVerifyGoesOnWithoutARegionThatIsCutOffMeanwhile(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{})
	complete(m.A, "k", 3)
	m.Converge()
	m.Stop()
	tx, err := m.B.DB.Connect(pgtest.Owner).Begin(t.Context())
	must(t, err)
	_, err = tx.Exec(t.Context(), "LOCK idemesh.executions")
	must(t, err)
	reports := make(chan verify.Report)
	go func() {
		report, err := verify.Mesh(t.Context(), m.A.Config, false)
		if err != nil {
			t.Error(err)
		}
		reports <- report
	}()
	wait.For(t, "b's digest to begin", func() bool {
		return count(m.B, "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock' AND query LIKE '%hashtextextended%'") > 0
	})
	m.Path(m.A, m.B).Cut()
	report := <-reports
	must(t, tx.Rollback(t.Context()))
	if report.Equal || len(report.Unreachable) != 1 || report.Unreachable[0].Region != "b" ||
		len(report.Pairs) != 1 || report.Pairs[0].Regions != [2]string{"a", "c"} || report.Pairs[0].Compared != 3 {
		t.Errorf("got %+v", report)
	}
}
