package upgrade

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db/leader"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/migrations"
	"github.com/idemesh/idemesh/test/release"
)

// cutOver is how migrate announces the step after which there is no way back.
const cutOver = "take the triggers off"

// listener is told of each step before it begins, and of each wait.
type listener func(line string)

func (l listener) Write(line []byte) (int, error) {
	l(string(line))
	return len(line), nil
}

func migrate(ctx context.Context, r *meshtest.Region, out listener) error {
	return migrations.Run(ctx, migrations.Options{
		URL: r.DB.URL(pgtest.Owner), AgentRole: pgtest.Agent, AgentURL: r.Config.Local().Database, Region: r.Name, Tables: r.Config.Mappings(), Out: out,
	})
}

func releasedRegion(t *testing.T, commit, ddl string) *meshtest.Region {
	r := meshtest.New(t, meshtest.Options{Regions: 1, DDL: ddl, Mapping: keytable.Mapping{Effect: "response.id"}}).A
	release.Use(t, commit, r)
	r.Migrate()
	return r
}

// guardedTable has partitions, one with its columns in another order, and hides its rows from its owner.
const guardedTable = `CREATE TABLE idempotency_keys (tenant_id text, scope text, key text, request_hash text, response jsonb, status_code smallint,
		state text NOT NULL DEFAULT 'pending', expires_at timestamptz NOT NULL, PRIMARY KEY (tenant_id, scope, key)) PARTITION BY HASH (key);
	CREATE TABLE part_0 PARTITION OF idempotency_keys FOR VALUES WITH (MODULUS 2, REMAINDER 0);
	CREATE TABLE part_1 (expires_at timestamptz NOT NULL, state text NOT NULL, status_code smallint, response jsonb, request_hash text,
		key text NOT NULL, scope text NOT NULL, tenant_id text NOT NULL);
	ALTER TABLE idempotency_keys ATTACH PARTITION part_1 FOR VALUES WITH (MODULUS 2, REMAINDER 1);
	INSERT INTO idempotency_keys VALUES ('0', 'pay', 'ancient', 'h', '{"id": "ch_ancient"}', 201, 'completed', '2101-01-01');
	ALTER TABLE idempotency_keys ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
	CREATE POLICY application ON idempotency_keys TO ` + pgtest.App + ` USING (true)`

func TestAnUpgradeThatIsInterruptedAtEachStepLosesNoWrite(t *testing.T) {
	for _, commit := range releases {
		t.Run(commit, func(t *testing.T) {
			r := releasedRegion(t, commit, guardedTable)
			if err := migrate(t.Context(), r, func(string) {}); err == nil || !strings.Contains(err.Error(), "CREATE POLICY") {
				t.Fatalf("with rows hidden from the agent: %v", err)
			}
			r.DB.Exec(pgtest.Owner, "CREATE POLICY idemesh ON idempotency_keys TO "+pgtest.Agent+" USING (true)")
			r.DB.Exec(pgtest.Agent, "SELECT pg_create_logical_replication_slot('idemesh_peer_' || left(md5(current_database()), 8), 'pgoutput')")

			// Before each step the application starts a key, and completes, moves or deletes earlier ones.
			var writes int
			write := func() {
				writes++
				claim(r, fmt.Sprint("k", writes), "h")
				complete(r, fmt.Sprint("k", writes-1))
				if old := fmt.Sprint("k", writes-3); writes%3 == 0 {
					r.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = $1", old)
				} else if writes%3 == 1 {
					r.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET key = 'moved ' || key WHERE key = $1", old)
				}
			}
			var expectInLedger func()
			stoppedAt := map[string]bool{}
			for finished := false; !finished; {
				ctx, cancel := context.WithCancel(t.Context())
				err := migrate(ctx, r, func(line string) {
					_, title, isStep := strings.Cut(line, "] ")
					if isStep && pgtest.Value[int](r.DB, "SELECT format FROM idemesh.region") < keytable.Format {
						write()
						expectInLedger = stamped(t, r)
					}
					if isStep && !stoppedAt[title] {
						stoppedAt[title] = true
						cancel()
					}
				})
				if finished = ctx.Err() == nil; finished {
					must(t, err)
				}
				cancel()
			}
			expectBare(t, r)
			release.Install(r.Region, meshtest.Binary(t))
			r.Start()
			expectInLedger()
			requesttest.Equal(t, "items", itemsOf(r), "")
		})
	}
}

func TestTheEarlierReleaseRunsUntilTheCutOverAndNeverAfterIt(t *testing.T) {
	for _, commit := range releases {
		t.Run(commit, func(t *testing.T) {
			r := releasedRegion(t, commit, "")
			claim(r, "k", "h")
			observer := r.DB.Connect(pgtest.Owner)
			startEarlier := func() {
				r.Start()
				wait.For(t, "the agent to lead", func() bool {
					led, err := leader.Exists(t.Context(), observer)
					return err == nil && led
				})
			}
			expectRefusal := func(out listener) {
				t.Helper()
				if err := migrate(t.Context(), r, out); err == nil || !strings.Contains(err.Error(), "an agent of an earlier release runs") {
					t.Fatalf("got %v, want a refusal", err)
				}
				r.Stop()
				awaitNoSessions(t, r)
			}
			startEarlier()
			expectRefusal(func(string) {})
			expectRefusal(func(line string) {
				if strings.Contains(line, cutOver) {
					startEarlier()
				}
			})
			complete(r, "k")

			expectInLedger := stamped(t, r)
			must(t, migrate(t.Context(), r, func(string) {}))
			r.Launch()
			wait.For(t, "the earlier agent to refuse the database", func() bool { return strings.Contains(r.Log(), "uses format 3") })
			r.Stop()
			release.Install(r.Region, meshtest.Binary(t))
			r.Start()
			expectInLedger()
		})
	}
}

func awaitNoSessions(t *testing.T, r *meshtest.Region) {
	wait.Equal(t, "the agent's sessions", 0, func() int {
		return pgtest.Value[int](r.DB, "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND usename = $1", pgtest.Agent)
	})
}

func TestTheCutOverWaitsForOtherSessionsAndHoldsNobodyUp(t *testing.T) {
	for name, c := range map[string]struct{ role, sql, says string }{
		"a peer's comparison, or a Go program":   {pgtest.Agent, "SET application_name = 'idemesh/2'", "still connected"},
		"a program with a name from its address": {pgtest.Agent, "SET application_name = payments", "still connected"},
		"a report":                               {pgtest.App, "BEGIN; SELECT FROM idempotency_keys", "waiting for open transactions"},
	} {
		t.Run(name, func(t *testing.T) {
			r := releasedRegion(t, release.Second, "")
			local := r.Config.Local()
			local.Database += "&application_name=payments"
			r.Config.Regions[r.Name] = local
			var other *pgx.Conn
			var expectInLedger func()
			must(t, migrate(t.Context(), r, func(line string) {
				switch {
				case strings.Contains(line, cutOver):
					other = r.DB.Connect(c.role)
					_, err := other.Exec(t.Context(), c.sql)
					must(t, err)
				case other != nil && expectInLedger == nil && strings.Contains(line, c.says):
					claim(r, "meanwhile", "h")
					expectInLedger = stamped(t, r)
					must(t, other.Close(t.Context()))
				}
			}))
			if expectInLedger == nil {
				t.Fatal("migrate did not wait")
			}
			r.Binary = ""
			r.Start()
			expectInLedger()
		})
	}
}
