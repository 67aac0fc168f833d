package doctor

import (
	"errors"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

type examination struct {
	Report
	t *testing.T
}

func examine(t *testing.T, cfg *config.Config) examination {
	return examination{Examine(t.Context(), cfg, "test"), t}
}

// expect returns the detail of the finding that has the words.
func (e examination) expect(region, check string, level Level, words string) string {
	e.t.Helper()
	i := slices.IndexFunc(e.Findings, func(f Finding) bool {
		return f.Region == region && f.Check == check && f.Level == level && strings.Contains(f.Detail, words)
	})
	if i < 0 {
		e.t.Fatalf("no %s of %s in %s with %q among %+v", level, check, region, words, e.Findings)
	}
	return e.Findings[i].Detail
}

func (e examination) expectNoProblem() {
	e.t.Helper()
	if e.Problems > 0 {
		e.t.Fatalf("problems among %+v", e.Findings)
	}
}

func fixIn(detail string) string {
	return regexp.MustCompile(`run: (.*?)(?: \(or .*)?$`).FindStringSubmatch(detail)[1]
}

func alone(url string) *config.Config {
	cfg := config.Default()
	// Nothing listens on port 0.
	cfg.Region, cfg.Regions["a"], cfg.Listen.Agent = "a", config.Region{Database: url}, "127.0.0.1:0"
	return cfg
}

func TestSoundMeshHasNoProblemBeforeOrAfterMigrating(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2})
	before := examine(t, m.A.Config)
	before.expectNoProblem()
	before.expect("b", "migration", Warning, "idemesh migrate --region b")
	before.expect("a", "agent", Warning, "idemesh run")
	before.expect("a", "quorum", Warning, "third region")
	before.expect("a", "wal", Warning, "max_slot_wal_keep_size")

	m.Start()
	after := examine(t, m.A.Config)
	after.expectNoProblem()
	for _, check := range []string{"agent", "pooler", "replication", "table", "privileges", "states", "triggers", "mesh", "link", "clock", "mapping"} {
		after.expect("b", check, OK, "")
	}
	examination{Examine(t.Context(), m.A.Config, "newer"), t}.expect("b", "agent", Warning, "finish the upgrade")

	otherSecret := *m.A.Config
	otherSecret.Secret = strings.Repeat("x", 32)
	examine(t, &otherSecret).expect("b", "agent", Problem, "same secret")

	m.B.DB.Exec(pgtest.Owner, "ALTER TABLE idempotency_keys ADD CHECK (key <> 'unwelcome')")
	m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('t', 's', 'unwelcome', '')")
	m.CatchUp()
	examine(t, m.A.Config).expect("b", "mesh", Problem, "1 keys are set aside")

	m.Path(m.A, m.B).Feed.Cut()
	examine(t, m.A.Config).expect("b", "connection", Problem, "regions.b.database")
	wait.For(t, "the agent's own trouble to show", func() bool {
		return slices.ContainsFunc(examine(t, m.A.Config).Findings, func(f Finding) bool { return strings.Contains(f.Detail, "cannot read b") })
	})
}

func TestPrintedFixesWorkSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 1, Dedicated: true, DDL: `CREATE TABLE idempotency_keys (
		id serial PRIMARY KEY, tenant_id int NOT NULL, scope text NOT NULL, key text NOT NULL, expires_at timestamptz, UNIQUE (tenant_id, scope, key))`})
	m.A.Migrate()
	for _, c := range []struct{ check, damage, fix string }{
		{"connection", "REVOKE CONNECT ON DATABASE app FROM PUBLIC, agent", `GRANT CONNECT ON DATABASE "app" TO "agent"`},
		{"replication", "ALTER ROLE agent NOREPLICATION", `ALTER ROLE "agent" REPLICATION`},
		{"migration", "REVOKE USAGE ON SCHEMA idemesh FROM agent", `GRANT USAGE ON SCHEMA idemesh TO "agent"`},
		{"table", "REVOKE SELECT ON idempotency_keys FROM owner", `GRANT SELECT ON "public"."idempotency_keys" TO owner`},
		{"privileges", "REVOKE UPDATE, DELETE ON idempotency_keys FROM agent", `GRANT UPDATE, DELETE ON public.idempotency_keys TO "agent"`},
		{"privileges", "REVOKE ALL ON idempotency_keys_id_seq FROM agent", `GRANT USAGE ON SEQUENCE public.idempotency_keys_id_seq TO "agent"`},
		{"privileges", "REVOKE ALL ON FUNCTION idemesh.horizon FROM PUBLIC, agent", `GRANT EXECUTE ON FUNCTION idemesh.horizon() TO "agent"`},
		{"link", "REVOKE EXECUTE ON FUNCTION pg_walfile_name FROM PUBLIC", `GRANT EXECUTE ON FUNCTION pg_walfile_name TO "agent"`},
		{"link", "REVOKE EXECUTE ON FUNCTION pg_terminate_backend FROM PUBLIC", "GRANT EXECUTE ON FUNCTION pg_terminate_backend"},
		{"link", "REVOKE EXECUTE ON FUNCTION pg_create_logical_replication_slot FROM PUBLIC", "GRANT EXECUTE ON FUNCTION pg_create_logical"},
		{"link", "REVOKE EXECUTE ON FUNCTION pg_replication_slot_advance FROM PUBLIC", "GRANT EXECUTE ON FUNCTION pg_replication_slot_advance"},
		{"link", "REVOKE EXECUTE ON FUNCTION pg_visible_in_snapshot FROM PUBLIC", "GRANT EXECUTE ON FUNCTION pg_visible_in_snapshot"},
		{"row_security", "ALTER TABLE idempotency_keys ENABLE ROW LEVEL SECURITY", "CREATE POLICY"},
		{"mesh", "SELECT pg_create_logical_replication_slot('idemesh_gone_0123abcd', 'pgoutput')", "pg_drop_replication_slot('idemesh_gone_0123abcd')"},
	} {
		m.A.DB.Exec(pgtest.Superuser, c.damage)
		m.A.DB.Exec(pgtest.Superuser, fixIn(examine(t, m.A.Config).expect("a", c.check, Problem, c.fix)))
		examine(t, m.A.Config).expectNoProblem()
	}
	if left := pgtest.Value[int](m.A.DB, "SELECT (SELECT count(*) FROM idemesh.markers) + count(*) FROM pg_replication_slots"); left != 0 {
		t.Errorf("doctor left %d markers and slots behind", left)
	}
	m.A.DB.Exec(pgtest.Owner, "ALTER TABLE idempotency_keys DISABLE TRIGGER zz_idemesh_change")
	examine(t, m.A.Config).expect("a", "table", Problem, "run `idemesh migrate`")
	m.A.Migrate()
	examine(t, m.A.Config).expectNoProblem()
}

func TestDefaultColumnAddedAfterAdoptionNeedsAMigrationSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 1, Mapping: keytable.Mapping{Key: []string{"key"}},
		DDL: "CREATE TABLE idempotency_keys (key text PRIMARY KEY, expires_at timestamptz)"})
	m.A.Migrate()
	open := func(asAdopted bool) error {
		_, err := ledger.OpenStore(t.Context(), m.A.DB.Pool(pgtest.Agent), ledger.StoreOptions{Region: "a", Mapping: m.A.Config.Table, AsAdopted: asAdopted})
		return err
	}
	m.A.DB.Exec(pgtest.Owner, "ALTER TABLE idempotency_keys ADD note text, ADD n serial")
	if err := open(false); err != nil {
		t.Fatalf("with columns that the trigger does not read: %v", err)
	}

	m.A.DB.Exec(pgtest.Owner, "ALTER TABLE idempotency_keys ADD state text")
	examine(t, m.A.Config).expect("a", "table", Problem, "table.state.column")
	if agent, command := open(false), open(true); !errors.Is(agent, keytable.ErrNotMigrated) || command != nil {
		t.Fatalf("an agent gets %v, and a command %v", agent, command)
	}

	m.A.Migrate()
	examine(t, m.A.Config).expectNoProblem()
	m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (key, state) VALUES ('k', 'pending')")
	if err, flags := open(false), pgtest.Value[int](m.A.DB, "SELECT idemesh_flags & 3 FROM idempotency_keys"); err != nil || flags != int(crdt.Pending) {
		t.Errorf("after migrating: %v, and a pending row has the flags %d", err, flags)
	}
}

func TestTriggersOfTheCacheAreNotReportedSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 1})
	m.A.Config.Cache.Redis = "set only for migrate, which does not connect to it"
	m.A.Migrate()
	m.A.Config.Cache.Redis = ""
	examine(t, m.A.Config).expect("a", "triggers", OK, "")
}

func TestWhatWouldDisturbAMergeIsNamedSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2, Mapping: keytable.Mapping{Key: []string{"key"}}, DDL: `
		CREATE TABLE shops (id int PRIMARY KEY);
		CREATE TABLE idempotency_keys (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), key text NOT NULL UNIQUE, shop int REFERENCES shops,
			receipt text UNIQUE, state text, expires_at timestamptz);
		CREATE TABLE lines (owner uuid REFERENCES idempotency_keys ON DELETE CASCADE, cause uuid REFERENCES idempotency_keys);
		CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
		CREATE TRIGGER touch BEFORE UPDATE ON idempotency_keys FOR EACH ROW EXECUTE FUNCTION touch();
		CREATE TRIGGER audit AFTER INSERT ON idempotency_keys FOR EACH ROW EXECUTE FUNCTION touch();
		CREATE TRIGGER careful BEFORE INSERT ON idempotency_keys FOR EACH ROW
			WHEN (current_setting('idemesh.merging', true) IS DISTINCT FROM 'on') EXECUTE FUNCTION touch();
		INSERT INTO idempotency_keys (key, state) VALUES ('a', 'PARKED'), ('b', 'completed')`})
	m.B.DB.Exec(pgtest.Owner, "ALTER TABLE idempotency_keys ADD note text, ALTER receipt TYPE varchar(8)")
	m.B.Config.Table.Effect = "receipt"
	m.B.Config.Regions["gone"] = m.B.Config.Regions["a"]
	delete(m.B.Config.Regions, "a")
	m.A.Migrate()
	m.B.Migrate()

	m.A.Config.Gateway.Routes = []config.Route{{Mode: config.ModeEnforce}}
	e := examine(t, m.A.Config)
	e.expect("a", "enforce", Problem, "cannot keep the rows")
	e.expect("a", "states", Warning, `["PARKED"]`)
	e.expect("a", "unique_keys", Warning, "idempotency_keys_receipt_key")
	e.expect("a", "triggers", Warning, `"audit" also fires`)
	e.expect("a", "foreign_keys", Warning, "its parent is in shops")
	e.expect("a", "foreign_keys", Warning, "also deletes its rows of lines")
	e.expect("a", "foreign_keys", Warning, "while lines refers")
	e.expect("b", "mapping", Problem, "table.effect")
	e.expect("b", "mapping", Warning, `only b has column "note"`)
	e.expect("b", "mapping", Warning, "character varying(8)")
	e.expect("b", "mesh", Problem, "idemesh region remove gone")
	e.expect("b", "mesh", Problem, "b does not count a")
	if slices.ContainsFunc(e.Findings, func(f Finding) bool {
		return strings.Contains(f.Detail, "careful") || strings.Contains(f.Detail, "touch")
	}) {
		t.Error("a trigger that skips merges, or whose changes are undone, is reported")
	}

	m.A.Config.Table.Local = []string{"shop"}
	examine(t, m.A.Config).expect("a", "table", Problem, "table.local")
	m.A.Config.Regions["a"], m.A.Config.Regions["b"] = m.A.Config.Regions["b"], m.A.Config.Regions["a"]
	examine(t, m.A.Config).expect("a", "migration", Problem, `belongs to region "b"`)
}

func TestUnfitServerAndTableAreNamedBeforeMigratingSlow(t *testing.T) {
	t.Parallel()
	db := pgtest.NewOn(t, pgtest.NewServer(t, pgserver.Options{Settings: map[string]string{"wal_level": "replica", "max_replication_slots": "0"}}))
	db.Exec(pgtest.Owner, "CREATE TABLE idempotency_keys (tenant_id int NOT NULL, scope text NOT NULL, key text NOT NULL, expires_at timestamptz)")
	cfg := alone(db.URL(pgtest.Agent))
	cfg.Regions["b"] = config.Region{Database: db.URL("nobody")}
	e := examine(t, cfg)
	e.expect("a", "server", Problem, "wal_level = logical")
	e.expect("a", "replication", Problem, "SET max_replication_slots = 3")
	e.expect("a", "table", Problem, "CREATE UNIQUE INDEX")
	e.expect("b", "connection", Problem, `CREATE ROLE "nobody" LOGIN REPLICATION`)
}

func TestPoolerInThePathIsNamed(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	behind := func(passed ...string) examination {
		return examine(t, alone(db.URLVia(pgtest.Proxy(t, db.Server.Addr(), passed...), pgtest.Agent)))
	}
	behind("application_name").expect("a", "pooler", Problem, "Postgres itself")
	behind("application_name", "replication", "options").expect("a", "pooler", OK, "")
}

func TestClockSkewCountsOnlyBeyondTheRoundTrip(t *testing.T) {
	here := &visit{region: "a", clock: &clockReading{}}
	for reading, want := range map[clockReading]int{{-5 * time.Minute, time.Second}: 1, {2 * time.Second, 2 * time.Second}: 0} {
		there := &visit{region: "b", clock: &reading}
		if there.compareClocks(here); len(there.findings) != want {
			t.Errorf("%v gives %v", reading, there.findings)
		}
	}
}
