package remove_test

import (
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/ops/remove"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// The table has no primary key, so adoption also changes its replica identity.
const ddl = `CREATE TABLE idempotency_keys (tenant_id text NOT NULL, scope text NOT NULL, key text NOT NULL, response jsonb, request_hash text,
	state text, expires_at timestamptz DEFAULT now() + interval '1 day', UNIQUE (tenant_id, scope, key))`

const catalog = `
	SELECT attname::text FROM pg_attribute WHERE attrelid = 'idempotency_keys'::regclass AND attnum > 0 AND NOT attisdropped
	UNION ALL SELECT 'identity ' || relreplident::text FROM pg_class WHERE oid = 'idempotency_keys'::regclass
	UNION ALL SELECT tgname FROM pg_trigger UNION ALL SELECT pubname FROM pg_publication
	UNION ALL SELECT nspname FROM pg_namespace WHERE nspname !~ '^pg_'
	UNION ALL SELECT slot_name FROM pg_replication_slots WHERE database = current_database() ORDER BY 1`

func uninstall(r *meshtest.Region, flags ...string) []string {
	return append([]string{"uninstall", "--yes", "--database", r.DB.URL(pgtest.Owner)}, flags...)
}

func expectRefusal(t *testing.T, r *meshtest.Region, args []string, causes ...string) {
	t.Helper()
	_, stderr, err := r.TryCommand(args...)
	for _, cause := range causes {
		if err == nil || !strings.Contains(stderr, cause) {
			t.Errorf("%v: got %v and %q, want a refusal with %q", args, err, stderr, cause)
		}
	}
}

func TestUninstallLeavesTheRowsAndALaterMigrateWorksSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2, DDL: ddl})
	before := strings.Join(pgtest.Column[string](m.A.DB, catalog), ", ")
	m.Start()
	insert(m.A, "completed", "one")
	m.Converge()
	expectRefusal(t, m.A, uninstall(m.A), "an agent runs")
	m.Stop()

	expectRefusal(t, m.A, []string{"uninstall", "--yes"}, "as role owner in --database")
	expectRefusal(t, m.A, uninstall(m.B), `belongs to region "b"`)
	if script := m.A.Command(uninstall(m.A, "--dry-run")...); !strings.Contains(script, "DROP SCHEMA idemesh") {
		t.Errorf("the dry run prints %s", script)
	}
	expect(t, m.A, known, "b")
	m.A.Command(uninstall(m.A)...)
	expectRefusal(t, m.B, uninstall(m.A), "not the same database")
	m.A.Command(uninstall(m.A)...)
	expect(t, m.A, catalog, before)
	insert(m.A, "pending", "meanwhile")
	m.A.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET state = 'completed'")

	m.Start()
	insert(m.B, "completed", "two")
	m.Converge()
	for _, r := range m.Regions {
		expect(t, r, keys, "meanwhile, one, two")
		expect(t, r, items, "")
		expect(t, r, "SELECT kind FROM idemesh.conflicts", "")
	}
}

func TestUninstallRefusesToLoseWorkUnlessForcedSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	m.Cut()
	m.A.DB.Exec(pgtest.Owner, "ALTER TABLE idempotency_keys ADD CHECK (key <> 'unwelcome'); CREATE VIEW debts AS SELECT id FROM idemesh.compensations")
	insert(m.A, "completed", "race")
	insert(m.B, "completed", "race", "unwelcome")
	m.Heal()
	m.CatchUp()
	m.Stop()
	expectRefusal(t, m.A, uninstall(m.A), "1 compensations are open", "wait for a merge or are set aside", "view debts")
	expect(t, m.A, items, "race duplicate held effect_missing")
	m.A.Command(uninstall(m.A, "--force")...)
	expect(t, m.A, keys, "race")
}

func TestUninstallWaitsWithoutHoldingUpTheApplicationSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 1, DDL: ddl})
	m.A.Migrate()
	plan, err := remove.PlanUninstallation(t.Context(), m.A.Config, m.A.DB.URL(pgtest.Owner))
	if err != nil {
		t.Fatal(err)
	}
	defer plan.Close()
	report := m.A.DB.Connect(pgtest.App)
	if _, err := report.Exec(t.Context(), "BEGIN; SELECT FROM idempotency_keys"); err != nil {
		t.Fatal(err)
	}
	done := make(chan error)
	go func() { done <- plan.Run(t.Context(), t.Output()) }()
	wait.For(t, "the removal to ask for its lock", func() bool {
		return pgtest.Value[bool](m.A.DB, "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'relation')")
	})
	insert(m.A, "completed", "meanwhile")
	if _, err := report.Exec(t.Context(), "COMMIT"); err != nil {
		t.Fatal(err)
	}
	if err := <-done; err != nil {
		t.Fatal(err)
	}
	expect(t, m.A, keys, "meanwhile")
}
