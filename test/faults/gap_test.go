package faults

import (
	"strconv"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestWritesWhileTheAgentIsDownAreFoundHoweverItsSlotFares(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{
		Regions: 2, Dedicated: true, Mapping: keytable.Mapping{Effect: "response.by"},
		Postgres: pgserver.Options{Settings: map[string]string{"max_slot_wal_keep_size": "32MB"}},
	})
	drop := func() { must(t, slot.Drop(t.Context(), m.A.DB.Pool(pgtest.Superuser), slotOf(m.A))) }
	for i, c := range []struct {
		logged, item string
		meanwhile    func()
	}{
		{"", "queued plain", func() {}},
		{"the slot is gone", "held unseen_write", drop},
		{"the slot does not fit the ledger", "held unseen_write", func() {
			drop()
			m.A.DB.Exec(pgtest.Agent, "SELECT pg_create_logical_replication_slot($1, 'pgoutput')", slotOf(m.A))
		}},
		{"Postgres has invalidated the slot", "held unseen_write", func() {
			wait.Equal(t, "the slot to be invalidated", 1, func() int {
				m.A.DB.Exec(pgtest.Superuser, "SELECT pg_logical_emit_message(true, '', ''), pg_switch_wal()")
				m.A.DB.Exec(pgtest.Superuser, "CHECKPOINT")
				return count(m.A, "pg_replication_slots WHERE wal_status = 'lost'")
			})
		}},
	} {
		scope := strconv.Itoa(i)
		claim := func(r *region, key string) {
			r.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', $1, $2, 'h')", scope, key)
		}
		finish := func(r *region, key string) {
			r.DB.Exec(pgtest.App, `UPDATE idempotency_keys SET state = 'completed', status_code = 201, response = jsonb_build_object('by', $3::text)
				WHERE (scope, key) = ($1, $2)`, scope, key, r.Name)
		}
		claim(m.A, "finished")
		claim(m.A, "released")
		m.Converge()
		m.A.Stop()
		finish(m.A, "finished")
		m.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'released'")
		for _, r := range m.Regions {
			claim(r, "raced")
			finish(r, "raced")
		}
		c.meanwhile()
		m.A.Start()
		m.Converge()
		awaitLog(t, m.A, c.logged)
		expect(t, "rows after: "+c.logged, pgtest.Value[string](m.B.DB,
			"SELECT string_agg(concat_ws(' ', key, state, response ->> 'by'), ', ' ORDER BY key) FROM idempotency_keys WHERE scope = $1", scope),
			"finished completed a, raced completed b")
		expect(t, "the item after: "+c.logged, pgtest.Value[string](m.A.DB,
			"SELECT state || ' ' || reason FROM idemesh.compensations WHERE key_parts[2:3] = ARRAY[$1, 'raced']", scope), c.item)
		expect(t, "items after: "+c.logged, items(m.A, m.B), i+1)
	}
	expect(t, "resyncs", resyncs(m.B, m.A), 1)
}

func TestPromotedStandbyIsFollowedAndGetsItsLostKeysBack(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2, Dedicated: true})
	primary := m.A.DB.Server
	standby, err := primary.Standby(t.Context())
	must(t, err)
	t.Cleanup(func() { must(t, standby.Close()) })
	// The standby is listed first, and must be passed over until it is promoted.
	a := m.A.Config.Regions["a"]
	a.Database = strings.Replace(a.Database, "@", "@"+standby.Addr()+",", 1)
	m.A.Config.Regions["a"] = a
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
	awaitLog(t, m.A, "this database was restored or promoted")
	awaitLog(t, m.B, "the peer's database was promoted")
}

func TestAnEmptyClusterInARegionsPlaceIsFilled(t *testing.T) {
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
	complete(m.A, "late", 2000) // Takes its ledger past where b had read.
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
	m.Cut()
	complete(m.A, "unsent", 5)
	m.A.DB.Exec(pgtest.Owner, "TRUNCATE idempotency_keys")
	wait.Equal(t, "the table to be refilled", 25, func() int { return rows(m.A) })
	m.Heal()
	m.Converge()
	expect(t, "rows in b", rows(m.B), 25)
	expect(t, "items", items(m.A, m.B), 0)
}

func TestTheLogOfACaptureThatIsStuckIsShownAndCapped(t *testing.T) {
	t.Parallel()
	const limit = 64 << 20
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Configure: func(c *config.Config) { c.Replication.MaxRetainedWAL = limit }})
	reached, release := stopAt(t, m.A, "theirs-1")
	complete(m.B, "theirs", 1)
	reached()
	complete(m.A, "k", 10)
	writeLog := func() { m.A.DB.Exec(pgtest.Superuser, "SELECT pg_logical_emit_message(true, '', ''), pg_switch_wal()") }
	writeLog()
	writeLog()
	wait.For(t, "the retained log to show", func() bool { return m.A.Metric("idemesh_retained_wal_bytes") >= 16<<20 })
	expect(t, "the limit", m.A.Metric("idemesh_retained_wal_limit_bytes"), limit)
	expect(t, "slots under the limit", count(m.A, "pg_replication_slots"), 1)
	for range 4 {
		writeLog()
	}
	wait.Equal(t, "the slot to be given up", 0, func() int { return count(m.A, "pg_replication_slots") })

	release()
	m.Converge()
	expect(t, "rows", rows(m.B), 11)
}
