package faults

import (
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/leader"
	"github.com/idemesh/idemesh/internal/mesh/verify"
	"github.com/idemesh/idemesh/internal/ops/doctor"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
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
	wait.For(t, "capture to wait too", func() bool {
		expect(t, "synchronous standbys", count(m.A, "pg_stat_replication WHERE sync_state IN ('sync', 'quorum')"), 0)
		return statusOf(t, m.A).Capture.BehindSeconds > 4
	})
	expect(t, "commits that succeeded without a standby", len(committed), 0)
	expect(t, "rows that have left the region", rows(m.B), 0)
	expect(t, "the finding", finding(t, m.B, "synchronous_standby_names").Level, doctor.Warning)

	set("")
	must(t, <-committed)
	m.Converge()
	expect(t, "rows", rows(m.B), 1)
}

func TestTheWriterOutlastsTheDatabasesTimeouts(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2, Dedicated: true})
	for _, r := range m.Regions {
		// transaction_timeout exists from Postgres 17 on.
		for _, name := range pgtest.Column[string](r.DB, `SELECT name FROM pg_settings WHERE name ~ '^(transaction|statement|lock|idle_.*)_timeout$' AND context = 'user'`) {
			r.DB.Exec(pgtest.Superuser, "ALTER ROLE agent SET "+name+" = '1s'")
		}
	}
	m.Start()
	epochs := count(m.B, "idemesh.epochs")
	tx, err := m.B.DB.Connect(pgtest.Owner).Begin(t.Context())
	must(t, err)
	_, err = tx.Exec(t.Context(), "SELECT FROM idemesh.capture FOR UPDATE")
	must(t, err)
	complete(m.A, "k", 100)
	wait.For(t, "a commit to outlast the timeouts", func() bool {
		return count(m.B, "pg_locks WHERE NOT granted AND waitstart < now() - interval '3 s'") > 0
	})
	must(t, tx.Rollback(t.Context()))
	awaitHonestly(t, m.B, m.A, time.Now(), 100)
	expect(t, "writers that have ended", count(m.B, "idemesh.epochs"), epochs)
}

func TestAMeshWorksThroughAProxyThatDropsSettings(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2, Processes: true})
	proxy := pgtest.Proxy(t, m.A.DB.Server.Addr(), "application_name", "replication", "options")
	for _, r := range m.Regions {
		entry := r.Config.Local()
		entry.Database = r.DB.URLVia(proxy, pgtest.Agent)
		r.Config.Regions[r.Name] = entry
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

func TestAStuckCaptureIsShownAndGivesUpItsSlot(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Configure: func(c *config.Config) { c.Replication.MaxRetainedWAL = 64 << 20 }})
	m.A.DB.Exec(pgtest.Owner, "REVOKE UPDATE ON idemesh.capture FROM agent")
	complete(m.A, "before", 2)
	wait.For(t, "the metric to show it", func() bool { return m.A.Metric("idemesh_capture_lag_seconds") > 11 })
	expect(t, "slots while under the limit", count(m.A, "pg_replication_slots"), 1)
	expect(t, "status gives the cause", regexp.MustCompile(`Capture +cannot capture its writes: .*permission denied`).MatchString(m.A.Command("status")), true)

	writeSegments(m.A.DB, 6)
	wait.Equal(t, "the slot to be given up", 0, func() int { return count(m.A, "pg_replication_slots") })
	complete(m.A, "after", 2)
	m.A.DB.Exec(pgtest.Owner, "GRANT UPDATE ON idemesh.capture TO agent")
	awaitHonestly(t, m.B, m.A, time.Now(), 4)
}

func TestPastTheLimitOnlyASlotThatNothingReadsIsGivenUp(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 1, Dedicated: true, Configure: func(c *config.Config) { c.Replication.MaxRetainedWAL = 32 << 20 }})
	m.A.DB.Exec(pgtest.Superuser, "SELECT pg_create_logical_replication_slot('idemesh_b_0123abcd', 'pgoutput')")
	expect(t, "status names it", strings.Contains(m.A.Command("status"), "an earlier release has left it"), true)
	reader := sender(t, m.A)
	// An open transaction makes every slot keep WAL, however well capture does.
	_, err := m.A.DB.Connect(pgtest.App).Exec(t.Context(), "BEGIN; INSERT INTO idempotency_keys VALUES ('t', 's', 'k', 'h')")
	must(t, err)
	writeSegments(m.A.DB, 4)
	wait.Equal(t, "the leftover to be given up", 1, func() int { return count(m.A, "pg_replication_slots") })
	expect(t, "the reader of the region's own", sender(t, m.A), reader)
}

func TestADemotedPrimarysSlotIsShownAndCapped(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 1, Dedicated: true, Configure: func(c *config.Config) { c.Replication.MaxRetainedWAL = 96 << 20 }})
	old := m.A.DB.Server
	standby, err := old.Standby(t.Context())
	must(t, err)
	t.Cleanup(func() { must(t, standby.Close()) })
	a := m.A.Config.Local()
	a.Database = strings.Replace(a.Database, "@", "@"+standby.Addr()+",", 1)
	m.A.Config.Regions["a"] = a
	m.Start()
	must(t, old.SwitchOver(t.Context(), standby))
	promoted := pgtest.Use(t, pgserver.Database{Server: standby, Name: m.A.DB.Name})

	writeSegments(promoted, 2)
	wait.For(t, "the slot to show", func() bool { return m.A.Metric("idemesh_standby_retained_wal_bytes") >= 16<<20 })
	fix := "connect to " + old.Addr() + ", and run: SELECT pg_drop_replication_slot('" + slotOf(m.A) + "')"
	expect(t, "status gives the fix", strings.Contains(m.A.Command("status"), fix), true)
	expect(t, "doctor's finding", finding(t, m.A, fix).Level, doctor.Problem)

	writeSegments(promoted, 6)
	wait.Equal(t, "the slot to be given up", 0, func() int { return count(m.A, "pg_replication_slots") })
}

func TestAPausedRegionHasNoSlotUntilItResumes(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	m.A.Command("region", "pause", "--yes")
	complete(m.A, "during", 3)
	complete(m.B, "theirs", 3)
	committed := time.Now()
	wait.For(t, "b to be refused", func() bool {
		link := view(t, m.B, m.A)
		return strings.Contains(link.Error, "Region a is paused") && !link.WithinSLO
	})
	expect(t, "slots", count(m.A, "pg_replication_slots"), 0)
	expect(t, "status", strings.Contains(m.A.Command("status"), "is paused"), true)
	expect(t, "doctor's finding", finding(t, m.A, "idemesh region resume").Level, doctor.Warning)
	m.A.Command("region", "pause", "--yes")

	m.A.Command("region", "resume")
	awaitHonestly(t, m.B, m.A, committed, 6)
	m.Converge()
	expect(t, "a second resume", strings.Contains(m.A.Command("region", "resume"), "was not paused"), true)
}

func TestVerifyGoesOnWithoutARegionThatIsCutOffMeanwhile(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{})
	complete(m.A, "k", 3)
	m.Converge()
	tx, err := m.B.DB.Connect(pgtest.Owner).Begin(t.Context())
	must(t, err)
	_, err = tx.Exec(t.Context(), "LOCK idempotency_keys")
	must(t, err)
	reports := make(chan verify.Report)
	go func() {
		report, err := verify.Mesh(t.Context(), m.A.Config, false)
		if err != nil {
			t.Error(err)
		}
		reports <- report
	}()
	wait.For(t, "b to be read", func() bool {
		return count(m.B, "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock' AND query LIKE '%idempotency_keys%'") > 0
	})
	m.Path(m.A, m.B).Cut()
	report := <-reports
	must(t, tx.Rollback(t.Context()))
	if report.Equal || len(report.Unreachable) != 1 || report.Unreachable[0].Region != "b" ||
		len(report.Pairs) != 1 || report.Pairs[0].Regions != [2]string{"a", "c"} || report.Pairs[0].Compared != 3 {
		t.Errorf("got %+v", report)
	}
}
