package faults

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// awaitHonestly waits until r says that it has all that the peer had committed
// at some time, and fails if it says so with fewer rows than want.
func awaitHonestly(t *testing.T, r, peer *region, committed time.Time, want int) {
	t.Helper()
	wait.For(t, r.Name+" to catch up", func() bool {
		asked := time.Now()
		link := view(t, r, peer)
		return link.WithinSLO && asked.Add(-time.Duration(*link.LagSeconds*float64(time.Second))).After(committed)
	})
	expect(t, "rows when "+r.Name+" reads as within its SLO", rows(r), want)
}

func TestWritesThatThePublicationMissedAreFound(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	for i, damage := range []string{
		"DROP PUBLICATION idemesh",
		"ALTER PUBLICATION idemesh DROP TABLE idempotency_keys",
		"ALTER PUBLICATION idemesh DROP TABLE idemesh.marks",
		"ALTER PUBLICATION idemesh SET (publish = 'update')",
	} {
		m.A.DB.Exec(pgtest.Owner, damage)
		complete(m.A, fmt.Sprint("during", i), 1)
		committed := time.Now()
		wait.For(t, "the link to give the fix after "+damage, func() bool { return strings.Contains(view(t, m.B, m.A).Error, "run `idemesh migrate`") })
		m.A.Migrate()
		awaitHonestly(t, m.B, m.A, committed, i+1)
	}

	// No look at the publication could find this one amiss.
	m.A.DB.Exec(pgtest.Owner, `ALTER PUBLICATION idemesh SET (publish = '');
		INSERT INTO idempotency_keys VALUES ('t', 's', 'unseen', 'h');
		ALTER PUBLICATION idemesh SET (publish = 'insert, update, delete')`)
	awaitHonestly(t, m.B, m.A, time.Now(), 5)

	lastGap := func() int64 { return pgtest.Value[int64](m.A.DB, "SELECT gap_place FROM idemesh.tables") }
	before := lastGap()
	m.A.Migrate()
	m.CatchUp()
	expect(t, "the last gap, after a migration that changes nothing", lastGap(), before)
}

func TestWritesThatSkipTriggersAreReplicated(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	m.A.DB.Exec(pgtest.Superuser, "SET LOCAL session_replication_role = replica; INSERT INTO idempotency_keys VALUES ('t', 's', 'replica', 'h')")
	m.A.DB.Exec(pgtest.Superuser, "ALTER TABLE idempotency_keys DISABLE TRIGGER ALL; INSERT INTO idempotency_keys VALUES ('t', 's', 'disabled', 'h')")
	awaitHonestly(t, m.B, m.A, time.Now(), 2)
}

// copyTables returns the statement that restores a region's data to what it is now, in the same tables.
func copyTables(r *region) (restore string) {
	tables := []string{"idempotency_keys", "idemesh.ledger", "idemesh.peers", "idemesh.capture", "idemesh.epochs", "idemesh.migrations"}
	dump := "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ;"
	restore = "TRUNCATE " + strings.Join(tables, ", ") + ";"
	for i, table := range tables {
		dump += fmt.Sprintf("CREATE TABLE dump%d AS TABLE %s;", i, table)
		restore += fmt.Sprintf("INSERT INTO %s TABLE dump%d;", table, i)
	}
	r.DB.Exec(pgtest.Owner, dump)
	return restore
}

func TestRowsRestoredUnderARunningAgentAreRefilled(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	complete(m.A, "old", 2)
	m.Converge()
	restore := copyTables(m.B)
	complete(m.A, "ours", 2)
	complete(m.B, "theirs", 2)
	m.Converge()
	committed := time.Now()

	// It may deadlock with the agent.
	wait.NoError(t, "the restore", func() error { return m.B.DB.Database.Exec(t.Context(), pgtest.Owner, restore) })
	wait.Equal(t, "the table to be refilled", 6, func() int { return rows(m.B) })
	awaitHonestly(t, m.B, m.A, committed, 6)
	complete(m.B, "later", 1)
	awaitHonestly(t, m.A, m.B, time.Now(), 7)
	expect(t, "items", items(m.A, m.B), 0)
}

// The slot is not ahead of the restored position here, so it still has the restore's own inserts.
func TestRestoredRowsAreNotTakenForNewRuns(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	complete(m.A, "old", 2)
	m.Converge()
	m.B.Stop()
	m.B.DB.Exec(pgtest.Owner, copyTables(m.B))
	m.B.Start()
	m.Converge()
	expect(t, "items", items(m.A, m.B), 0)
}
