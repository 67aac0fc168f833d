package doctor_test

import (
	"errors"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/ops/doctor"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

type examination struct {
	doctor.Report
	t *testing.T
}

func examine(t *testing.T, cfg *config.Config) examination {
	return examination{doctor.Examine(t.Context(), cfg, "test"), t}
}

// expect returns the detail of the finding that has the words.
func (e examination) expect(region, check string, level doctor.Level, words string) string {
	e.t.Helper()
	i := slices.IndexFunc(e.Findings, func(f doctor.Finding) bool {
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
	before.expect("a", "migration", doctor.Warning, "idemesh migrate --region a")
	before.expect("a", "functions", doctor.OK, "")
	before.expect("b", "agent", doctor.Warning, "does not answer, so the region was not checked")
	before.expect("a", "agent", doctor.Warning, "idemesh run")
	before.expect("a", "quorum", doctor.Warning, "third region")
	before.expect("a", "wal", doctor.Warning, "max_slot_wal_keep_size")

	m.A.Migrate()
	waiting := examine(t, m.A.Config)
	waiting.expectNoProblem()
	waiting.expect("a", "capture", doctor.Warning, "its agent")

	m.Start()
	after := examine(t, m.A.Config)
	after.expectNoProblem()
	for _, check := range []string{"agent", "pooler", "replication", "table", "privileges", "states", "triggers", "mesh", "functions", "capture", "clock", "mapping"} {
		after.expect("b", check, doctor.OK, "")
	}
	examination{doctor.Examine(t.Context(), m.A.Config, "newer"), t}.expect("b", "agent", doctor.Warning, "finish the upgrade")

	otherSecret := *m.A.Config
	otherSecret.Secret = strings.Repeat("x", 32)
	examine(t, &otherSecret).expect("b", "agent", doctor.Problem, "same secret")

	m.B.DB.Exec(pgtest.Owner, "ALTER TABLE idempotency_keys ADD CHECK (key <> 'unwelcome')")
	m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('t', 's', 'unwelcome', '')")
	m.CatchUp()
	examine(t, m.A.Config).expect("b", "mesh", doctor.Problem, "1 keys are set aside")

	m.Path(m.A, m.B).Feed.Cut()
	wait.For(t, "the agent's own trouble to show", func() bool {
		return slices.ContainsFunc(examine(t, m.A.Config).Findings, func(f doctor.Finding) bool { return strings.Contains(f.Detail, "cannot read b") })
	})

	m.B.DB.Exec(pgtest.Owner, "REVOKE UPDATE ON idemesh.capture FROM agent")
	wait.For(t, "the peer's failing capture to show", func() bool {
		return slices.ContainsFunc(examine(t, m.A.Config).Findings, func(f doctor.Finding) bool {
			return f.Region == "b" && f.Level == doctor.Problem && strings.Contains(f.Detail, "cannot capture its writes") && strings.Contains(f.Detail, "permission denied")
		})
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
		{"privileges", "REVOKE UPDATE, DELETE ON idempotency_keys FROM agent", `GRANT UPDATE, DELETE ON public.idempotency_keys TO "agent"`},
		{"privileges", "REVOKE ALL ON idempotency_keys_id_seq FROM agent", `GRANT USAGE ON SEQUENCE public.idempotency_keys_id_seq TO "agent"`},
		{"privileges", "REVOKE ALL ON FUNCTION idemesh.horizon FROM PUBLIC, agent", `GRANT EXECUTE ON FUNCTION idemesh.horizon() TO "agent"`},
		{"functions", "REVOKE EXECUTE ON FUNCTION pg_walfile_name FROM PUBLIC", `GRANT EXECUTE ON FUNCTION pg_walfile_name TO "agent"`},
		{"functions", "REVOKE EXECUTE ON FUNCTION pg_terminate_backend FROM PUBLIC", "GRANT EXECUTE ON FUNCTION pg_terminate_backend"},
		{"functions", "REVOKE EXECUTE ON FUNCTION pg_create_logical_replication_slot FROM PUBLIC", "GRANT EXECUTE ON FUNCTION pg_create_logical"},
		{"functions", "REVOKE EXECUTE ON FUNCTION pg_drop_replication_slot FROM PUBLIC", "GRANT EXECUTE ON FUNCTION pg_drop_replication_slot"},
		{"functions", "REVOKE EXECUTE ON FUNCTION pg_control_system FROM PUBLIC", "GRANT EXECUTE ON FUNCTION pg_control_system"},
		{"row_security", "ALTER TABLE idempotency_keys ENABLE ROW LEVEL SECURITY", "CREATE POLICY"},
		{"mesh", "SELECT pg_create_logical_replication_slot('idemesh_gone_0123abcd', 'pgoutput')", "pg_drop_replication_slot('idemesh_gone_0123abcd')"},
	} {
		m.A.DB.Exec(pgtest.Superuser, c.damage)
		m.A.DB.Exec(pgtest.Superuser, fixIn(examine(t, m.A.Config).expect("a", c.check, doctor.Problem, c.fix)))
		examine(t, m.A.Config).expectNoProblem()
	}
	if slots := pgtest.Value[int](m.A.DB, "SELECT count(*) FROM pg_replication_slots"); slots != 1 {
		t.Errorf("doctor left %d slots, where migrate made one", slots)
	}
	m.A.DB.Exec(pgtest.Superuser, "ALTER ROLE agent SET default_transaction_read_only = on")
	examine(t, m.A.Config).expect("a", "server", doctor.Problem, "read-only")
	m.A.DB.Exec(pgtest.Superuser, "ALTER ROLE agent RESET ALL")

	m.A.DB.Exec(pgtest.Owner, "ALTER PUBLICATION idemesh DROP TABLE idempotency_keys")
	examine(t, m.A.Config).expect("a", "table", doctor.Problem, "run `idemesh migrate`")
	// The fix above was for the agent's role, and the owner needs the function too.
	m.A.DB.Exec(pgtest.Superuser, "GRANT EXECUTE ON FUNCTION pg_control_system TO PUBLIC")
	m.A.Migrate()
	examine(t, m.A.Config).expectNoProblem()
}

func TestDefaultColumnAddedAfterAdoptionNeedsAMigrationSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 1, Mapping: keytable.Mapping{Key: []string{"key"}},
		DDL: "CREATE TABLE idempotency_keys (key text PRIMARY KEY, expires_at timestamptz)"})
	m.A.Migrate()
	open := func(asAdopted bool) error {
		options := ledger.StoreOptions{Region: "a"}
		if !asAdopted {
			options.Tables = m.A.Config.Mappings()
		}
		_, err := ledger.OpenStore(t.Context(), m.A.DB.Pool(pgtest.Agent), options)
		return err
	}
	m.A.DB.Exec(pgtest.Owner, "ALTER TABLE idempotency_keys ADD note text, ADD n serial")
	if err := open(false); err != nil {
		t.Fatalf("with columns that the mapping does not name: %v", err)
	}

	m.A.DB.Exec(pgtest.Owner, "ALTER TABLE idempotency_keys ADD state text")
	examine(t, m.A.Config).expect("a", "table", doctor.Problem, "table.state.column")
	if agent, command := open(false), open(true); !errors.Is(agent, keytable.ErrNotMigrated) || command != nil {
		t.Fatalf("an agent gets %v, and a command %v", agent, command)
	}

	m.A.Migrate()
	examine(t, m.A.Config).expectNoProblem()
	if err := open(false); err != nil {
		t.Errorf("after migrating: %v", err)
	}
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
	m.A.Migrate()
	m.B.Migrate()
	m.B.DB.Exec(pgtest.Owner, "INSERT INTO idemesh.peers (region) VALUES ('gone')")
	delete(m.B.Config.Regions, "a")
	m.B.Start()

	m.A.Config.Gateway.Routes = []config.Route{{Mode: config.ModeEnforce}}
	e := examine(t, m.A.Config)
	e.expect("a", "enforce", doctor.Problem, "cannot keep the rows")
	e.expect("a", "states", doctor.Warning, `["PARKED"]`)
	e.expect("a", "unique_keys", doctor.Warning, "idempotency_keys_receipt_key")
	e.expect("a", "triggers", doctor.Warning, `"audit" also fires`)
	e.expect("a", "triggers", doctor.Warning, `"touch" also fires`)
	e.expect("a", "foreign_keys", doctor.Warning, "its parent is in shops")
	e.expect("a", "foreign_keys", doctor.Warning, "also deletes its rows of lines")
	e.expect("a", "foreign_keys", doctor.Warning, "while lines refers")
	e.expect("b", "mapping", doctor.Problem, "table.effect")
	e.expect("b", "mapping", doctor.Warning, `only b has column "note"`)
	e.expect("b", "mapping", doctor.Warning, "character varying(8)")
	e.expect("b", "mesh", doctor.Problem, "idemesh region remove gone")
	e.expect("b", "mesh", doctor.Problem, "b does not count a")
	if slices.ContainsFunc(e.Findings, func(f doctor.Finding) bool { return strings.Contains(f.Detail, "careful") }) {
		t.Error("a trigger that skips merges is reported")
	}

	m.A.Config.Table.Local = []string{"shop"}
	examine(t, m.A.Config).expect("a", "table", doctor.Problem, "table.local")
	m.A.Config.Regions["a"] = m.B.Config.Local()
	examine(t, m.A.Config).expect("a", "migration", doctor.Problem, `belongs to region "b"`)
}

func TestUnfitServerAndTableAreNamedBeforeMigratingSlow(t *testing.T) {
	t.Parallel()
	db := pgtest.NewOn(t, pgtest.NewServer(t, pgserver.Options{Settings: map[string]string{"wal_level": "replica", "max_replication_slots": "0", "max_wal_senders": "0"}}))
	db.Exec(pgtest.Owner, "CREATE TABLE idempotency_keys (tenant_id int NOT NULL, scope text NOT NULL, key text NOT NULL, expires_at timestamptz)")
	e := examine(t, alone(db.URL(pgtest.Agent)))
	e.expect("a", "server", doctor.Problem, "wal_level = logical")
	e.expect("a", "replication", doctor.Problem, "SET max_replication_slots = 2")
	e.expect("a", "replication", doctor.Problem, "SET max_wal_senders = 2")
	e.expect("a", "table", doctor.Problem, "CREATE UNIQUE INDEX")
	examine(t, alone(db.URL("nobody"))).expect("a", "connection", doctor.Problem, `CREATE ROLE "nobody" LOGIN REPLICATION`)
}

func TestOneSlotAndOneSenderAreEnoughSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Postgres: pgserver.Options{Settings: map[string]string{"max_replication_slots": "1", "max_wal_senders": "1"}}})
	examine(t, m.A.Config).expectNoProblem()
}

func TestPoolerInThePathIsNamed(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	behind := func(passed ...string) examination {
		return examine(t, alone(db.URLVia(pgtest.Proxy(t, db.Server.Addr(), passed...), pgtest.Agent)))
	}
	behind("application_name").expect("a", "pooler", doctor.Problem, "Postgres itself")
	behind("application_name", "replication", "options").expect("a", "pooler", doctor.OK, "")
}
