package faults

import (
	"context"
	"log/slog"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestKeysOfADestroyedRegionArriveThroughAThird(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{})
	complete(m.A, "doomed", 1)
	m.Converge()
	m.Path(m.C, m.A).Cut()
	m.Path(m.A, m.C).Cut()
	m.Path(m.B, m.C).Cut()
	complete(m.C, "race", 1)
	complete(m.A, "race", 1)
	complete(m.A, "last", 10)
	m.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'doomed-1'")
	m.B.Hear(m.A)
	m.Heal()
	m.Isolate(m.A)
	m.A.Stop()

	m.Converge(m.B, m.C)
	expect(t, "rows in c", rows(m.C), 11)
	expect(t, "duplicates owed by c", count(m.C, "idemesh.compensations WHERE kind = 'duplicate'"), 1)
}

func TestRegionThatHoldsRowsJoinsUnderLoad(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{DDL: `CREATE TABLE idempotency_keys (
		tenant_id text, scope text, key text, request_hash text, response jsonb, status_code int,
		state text DEFAULT 'pending', expires_at timestamptz DEFAULT now() + interval '1 day', PRIMARY KEY (key, scope, tenant_id))`})
	complete(m.C, "own", 500)
	founders, addresses := []*region{m.A, m.B}, map[*region]config.Region{}
	for _, r := range founders {
		addresses[r] = r.Config.Regions["c"]
		delete(r.Config.Regions, "c")
		r.Migrate()
		r.Start()
	}
	complete(m.A, "earlier", 500)
	stop := trickle(t, m.Regions...)
	m.C.Migrate()
	m.C.Start()
	awaitLog(t, m.C, "does not count c among its regions")
	for _, r := range founders {
		r.Stop()
		r.Config.Regions["c"] = addresses[r]
		r.Start()
	}
	awaitTrickle(t, m.C, m.A)
	awaitTrickle(t, m.B, m.C)
	completed := stop()
	m.Converge()
	expectCompleted(t, append(completed, "own-500", "earlier-500"), m.Regions...)
	for _, r := range m.Regions {
		expect(t, "rows in "+r.Name, rows(r), 1000+len(completed))
		expect(t, "items in "+r.Name, count(r, "idemesh.compensations"), 0)
	}
}

func TestSecondAgentStandsByAndTakesOver(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Processes: true})
	pool, err := db.Connect(t.Context(), m.B.Config.Local().Database)
	must(t, err)
	defer pool.Close()
	node, err := peer.FromConfig(m.B.Config)
	must(t, err)
	defer node.Close()
	second := replicate.New(replicate.Options{Config: m.B.Config, Pool: pool, Node: node, Logger: slog.New(slog.DiscardHandler)})
	ctx, cancel := context.WithCancel(t.Context())
	stopped := make(chan error)
	go func() { stopped <- second.Run(ctx) }()
	defer func() { cancel(); must(t, <-stopped) }()

	wait.For(t, "the standby to know the lag", func() bool { _, known := second.Lag("a"); return known })
	first := sender(t, m.B)
	complete(m.A, "before", 3)
	m.Converge()
	expect(t, "the second agent leads", second.Leading(), false)
	expect(t, "the sender", sender(t, m.B), first)

	m.B.Kill()
	complete(m.A, "after", 3)
	m.B.Hear(m.A) // Nothing listens for a's calls, so it does not hear b.
	expect(t, "the second agent leads", second.Leading(), true)
	expect(t, "rows", rows(m.B), 6)
	expect(t, "resyncs", resyncs(m.B, m.A), 1)
}

func TestTwoDatabasesUnderOneNameAreRefused(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Configure: func(c *config.Config) {
		if c.Region == "c" {
			c.Region, c.Regions["b"] = "b", c.Regions["c"]
		}
		delete(c.Regions, "c")
	}})
	for _, r := range m.Regions {
		r.Migrate()
	}
	m.A.Start()
	m.B.Start()
	m.CatchUp(m.A, m.B)
	m.C.Start()
	awaitLog(t, m.C, "Another database reads a as region b")
	complete(m.A, "k", 3)
	m.Converge(m.A, m.B)
	expect(t, "peers that the impostor has heard", count(m.C, "idemesh.peers WHERE caught_up_at IS NOT NULL"), 0)
	expect(t, "resyncs of the real region", resyncs(m.B, m.A), 1)
}

func TestOneDatabaseUnderTwoNamesIsRefused(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2})
	b := m.B.Config.Local()
	b.Database = m.A.Config.Local().Database
	m.B.Config.Regions["b"] = b
	m.A.Migrate()
	m.A.Start()
	first := sender(t, m.A)
	m.B.Launch()
	awaitLog(t, m.B, `belongs to region \"a\"`)
	expect(t, "the sender", sender(t, m.A), first)
	expect(t, "slots", count(m.A, "pg_replication_slots WHERE database = current_database()"), 1)
}

func TestDifferentMappingsAreRefused(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2})
	m.B.Config.Table.Effect = "response.charge"
	for _, r := range m.Regions {
		r.Migrate()
		r.Start()
	}
	complete(m.A, "k", 1)
	awaitLog(t, m.B, "table.effect")
	expect(t, "rows", count(m.B, "idempotency_keys"), 0)
	expect(t, "markers", count(m.A, "idemesh.readers"), 0)
}
