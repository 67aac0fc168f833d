package faults

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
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

func TestWritesThatTheStreamMissedCostAResync(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	for i, damage := range []string{
		"DROP PUBLICATION idemesh_inserts, idemesh_updates",
		"ALTER PUBLICATION idemesh_inserts DROP TABLE idempotency_keys",
		"ALTER PUBLICATION idemesh_inserts DROP TABLE idemesh.executions",
		"ALTER PUBLICATION idemesh_inserts SET (publish = '')",
		"ALTER TABLE idempotency_keys DISABLE TRIGGER USER",
	} {
		m.A.DB.Exec(pgtest.Owner, damage)
		complete(m.A, fmt.Sprint("during", i), 1)
		committed := time.Now()
		wait.For(t, "the link to give the fix after "+damage, func() bool { return strings.Contains(view(t, m.B, m.A).Error, "run `idemesh migrate` there") })
		m.A.Migrate()
		awaitHonestly(t, m.B, m.A, committed, i+1)
		expect(t, "resyncs after "+damage, resyncs(m.B, m.A), i+2)
	}

	// No look at the peer could find this one amiss.
	m.A.DB.Exec(pgtest.Owner, `ALTER PUBLICATION idemesh_inserts SET (publish = '');
		INSERT INTO idempotency_keys VALUES ('t', 's', 'unseen', 'h');
		ALTER PUBLICATION idemesh_inserts SET (publish = 'insert')`)
	awaitHonestly(t, m.B, m.A, time.Now(), 6)

	before := resyncs(m.B, m.A)
	m.A.Migrate()
	m.CatchUp()
	expect(t, "resyncs after a migration that changes nothing", resyncs(m.B, m.A), before)
}

func TestWritesPastATriggerCostAResync(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Mapping: keytable.Mapping{Key: []string{"key"}}, DDL: `
		CREATE TABLE idempotency_keys (key text PRIMARY KEY, expires_at timestamptz DEFAULT now() + '1 day') PARTITION BY LIST (key);
		CREATE TABLE part PARTITION OF idempotency_keys DEFAULT`})
	written := 0
	writeBetween := func(before, after string) time.Time {
		written++
		m.A.DB.Exec(pgtest.Owner, fmt.Sprintf("%s; INSERT INTO idempotency_keys VALUES ('%d'); %s", before, written, after))
		return time.Now()
	}
	for _, table := range []string{"idempotency_keys", "part"} {
		alter := "ALTER TABLE " + table
		awaitHonestly(t, m.B, m.A, writeBetween(alter+" DISABLE TRIGGER USER", alter+" ENABLE TRIGGER USER"), written)

		committed := writeBetween(alter+" ENABLE REPLICA TRIGGER zz_idemesh_insert", "")
		wait.For(t, "the link to give the fix for "+table, func() bool { return strings.Contains(view(t, m.B, m.A).Error, "run `idemesh migrate` there") })
		m.A.Migrate()
		awaitHonestly(t, m.B, m.A, committed, written)
	}

	// Nothing records that a session skipped the triggers, so only a comparison finds its rows.
	m.A.DB.Exec(pgtest.Superuser, "SET LOCAL session_replication_role = replica; INSERT INTO idempotency_keys VALUES ('skipped')")
	m.A.Command("verify", "--repair")
	expect(t, "rows after a repair", rows(m.B), written+1)
}

func TestRowsRestoredUnderARunningAgentAreRefilled(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	complete(m.A, "old", 2)
	m.Converge()
	tables := []string{"idempotency_keys", "idemesh.peers", "idemesh.markers"}
	var dump, restore string
	for i, table := range tables {
		dump += fmt.Sprintf("CREATE TABLE dump%d AS TABLE %s;", i, table)
		restore += fmt.Sprintf("DELETE FROM %s; INSERT INTO %[1]s TABLE dump%d;", table, i)
	}
	m.B.DB.Exec(pgtest.Owner, dump)
	complete(m.A, "ours", 2)
	complete(m.B, "theirs", 2)
	m.Converge()
	committed := time.Now()

	m.B.DB.Exec(pgtest.Owner, "SET LOCAL idemesh.merging = on; LOCK "+strings.Join(tables, ", ")+";"+restore)
	wait.Equal(t, "the table to be refilled", 6, func() int { return rows(m.B) })
	awaitHonestly(t, m.B, m.A, committed, 6)
	complete(m.B, "later", 1)
	awaitHonestly(t, m.A, m.B, time.Now(), 7)
	awaitLog(t, m.B, "this region's database went back in time")
}

func TestAnEmptiedRegionIsPastAnySLOUntilItIsRefilled(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) { c.LagSLO = time.Hour }})
	complete(m.A, "k", 5)
	m.Converge()
	m.Cut()
	m.B.DB.Exec(pgtest.Owner, "TRUNCATE idempotency_keys")
	expect(t, "within the SLO", view(t, m.B, m.A).WithinSLO, false)
	m.Heal()
	awaitHonestly(t, m.B, m.A, time.Time{}, 5)
}

func TestAnUpgradedAgentGoesOnFromTheFirstReleasesPosition(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	m.B.Stop()
	m.B.DB.Exec(pgtest.Owner, "UPDATE idemesh.peers SET lineage = lineage::jsonb - '{source,local_table,local_schema}'::text[]")
	m.B.Start()
	m.CatchUp()
	expect(t, "resyncs", resyncs(m.B, m.A), 1)
}
