package faults

import (
	"fmt"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestEachWayOfLosingASlotCostsOneResync(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Postgres: pgserver.Options{Settings: map[string]string{"max_slot_wal_keep_size": "32MB"}}})
	name := slotOf(m.B, m.A)
	drop := func() { must(t, slot.Drop(t.Context(), m.A.DB.Pool(pgtest.Superuser), name)) }
	for i, loss := range []struct {
		reason string
		lose   func()
	}{
		{"the slot is gone", drop},
		{"the slot is ahead", func() {
			drop()
			m.A.DB.Exec(pgtest.Agent, "SELECT pg_create_logical_replication_slot($1, 'pgoutput')", name)
		}},
		{"the slot was invalidated", func() {
			wait.Equal(t, "the slot to be invalidated", 1, func() int {
				m.A.DB.Exec(pgtest.Superuser, "SELECT pg_logical_emit_message(true, '', ''), pg_switch_wal()")
				m.A.DB.Exec(pgtest.Superuser, "CHECKPOINT")
				return count(m.A, "pg_replication_slots WHERE wal_status = 'lost'")
			})
		}},
	} {
		m.Path(m.B, m.A).Cut()
		complete(m.A, fmt.Sprint("lost", i), 10)
		m.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = $1", fmt.Sprint("lost", i-1, "-1"))
		loss.lose()
		m.Heal()
		m.Converge()
		awaitLog(t, m.B, loss.reason)
		expect(t, "rows after: "+loss.reason, rows(m.B), 10*(i+1)-i)
		expect(t, "resyncs after: "+loss.reason, resyncs(m.B, m.A), i+2)
	}
	expect(t, "items", count(m.A, "idemesh.compensations")+count(m.B, "idemesh.compensations"), 0)
}

func TestPromotedStandbyIsFollowedAndGetsItsLostKeysBack(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2, Dedicated: true})
	primary := m.A.DB.Server
	standby, err := primary.Standby(t.Context())
	must(t, err)
	t.Cleanup(func() { must(t, standby.Close()) })
	// The standby is listed first, and must be passed over until it is promoted.
	for _, r := range m.Regions {
		a := r.Config.Regions["a"]
		a.Database = strings.Replace(a.Database, "@", "@"+standby.Addr()+",", 1)
		r.Config.Regions["a"] = a
	}
	m.Start()
	complete(m.A, "early", 10)
	promoted := &region{Region: m.A.Region, DB: pgtest.Use(t, pgserver.Database{Server: standby, Name: m.A.DB.Name})}
	wait.NoError(t, "the standby to replay", func() error {
		return promoted.DB.Database.Exec(t.Context(), pgtest.Superuser, "SELECT 1 / count(*) FROM idempotency_keys")
	})

	standby.Crash()
	complete(m.A, "lost", 10)
	complete(m.B, "theirs", 10)
	m.Converge()
	primary.Crash()
	must(t, standby.Restart(t.Context()))
	must(t, standby.Promote(t.Context()))
	complete(promoted, "late", 10)

	for _, r := range []*region{promoted, m.B} {
		wait.Equal(t, "all keys in "+r.Name, 40, func() int { return rows(r) })
		expect(t, "items in "+r.Name, count(r, "idemesh.compensations"), 0)
	}
	awaitLog(t, m.A, "this region's database was promoted")
	awaitLog(t, m.B, "the peer's database was promoted")
}

func TestReplacedClusterIsKnownByItsSystemIdentifier(t *testing.T) {
	t.Parallel()
	fresh := pgtest.NewServer(t, pgserver.Options{Distinct: true})
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	complete(m.A, "early", 10)
	m.Converge()
	m.A.Stop()
	_, err := fresh.CreateDatabase(t.Context(), m.A.DB.Name)
	must(t, err)
	must(t, fresh.Replace(t.Context(), m.A.DB.Server))
	m.A.Migrate()
	m.A.DB.Exec(pgtest.Owner, "INSERT INTO idempotency_keys VALUES ('t', 's', 'late', 'h')")
	m.A.Start()

	for _, r := range m.Regions {
		wait.Equal(t, "all keys in "+r.Name, 11, func() int { return rows(r) })
	}
	// Both clusters are on their first timeline, so only the identifier gives this reason.
	awaitLog(t, m.B, "the peer's database was promoted, restored or replaced")
}

func TestRestoredRegionResyncsBothWays(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	complete(m.A, "early", 10)
	m.Converge()
	// A copy of the files keeps the slot and the timeline, which makes it the hardest restore to notice.
	backup := t.TempDir()
	must(t, m.A.DB.Server.Backup(t.Context(), backup))
	m.CatchUp()
	m.Cut()
	complete(m.A, "race", 1)
	complete(m.B, "race", 1)
	complete(m.A, "lost", 10)
	m.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'early-1'")
	m.Heal()
	m.Converge()
	item := pgtest.Value[string](m.A.DB, "SELECT id FROM idemesh.compensations")

	m.Cut()
	must(t, m.A.DB.Server.Restore(t.Context(), backup))
	expect(t, "rows in the backup", rows(m.A), 10)
	complete(m.A, "late", 2000) // Takes its log past where b had read.
	m.Heal()
	m.Converge()
	expect(t, "rows", rows(m.A), 9+1+10+2000)
	expect(t, "the item", pgtest.Value[string](m.A.DB, "SELECT id FROM idemesh.compensations"), item)
	expect(t, "items in b", count(m.B, "idemesh.compensations"), 0)
	expect(t, "resyncs of a", resyncs(m.A, m.B), 2)
	expect(t, "resyncs of b", resyncs(m.B, m.A), 2)
}

func TestTruncatedTableIsRefilled(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	complete(m.A, "a", 10)
	complete(m.B, "b", 10)
	m.Converge()
	m.Path(m.B, m.A).Cut()
	complete(m.A, "unsent", 5)
	m.A.DB.Exec(pgtest.Owner, "TRUNCATE idempotency_keys")
	wait.Equal(t, "the table to be refilled", 25, func() int { return rows(m.A) })
	m.Heal()
	m.Converge()
	expect(t, "rows in b", rows(m.B), 25)
	expect(t, "items", count(m.A, "idemesh.compensations")+count(m.B, "idemesh.compensations"), 0)
}

func TestAbsentPeersLogIsShownAndCapped(t *testing.T) {
	t.Parallel()
	const limit = 64 << 20
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Configure: func(c *config.Config) { c.Replication.MaxRetainedWAL = limit }})
	m.B.Stop()
	complete(m.A, "k", 10)
	writeLog := func() { m.A.DB.Exec(pgtest.Superuser, "SELECT pg_logical_emit_message(true, '', ''), pg_switch_wal()") }
	writeLog()
	writeLog()
	wait.For(t, "the retained log to show", func() bool { return m.A.Metric(`idemesh_retained_wal_bytes{peer="b"}`) >= 16<<20 })
	expect(t, "the limit", m.A.Metric("idemesh_retained_wal_limit_bytes"), limit)
	expect(t, "slots under the limit", count(m.A, "pg_replication_slots"), 1)
	for range 4 {
		writeLog()
	}
	wait.Equal(t, "the slot to be given up", 0, func() int { return count(m.A, "pg_replication_slots") })

	m.B.Start()
	m.Converge()
	expect(t, "rows", rows(m.B), 10)
	expect(t, "resyncs", resyncs(m.B, m.A), 2)
}
