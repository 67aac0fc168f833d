package migrations_test

import (
	osexec "os/exec"
	"path/filepath"
	"testing"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/migrations"
)

// Postgres prints a parsed function anew for a dump, and can print what it cannot read.
func TestADumpOfAMigratedDatabaseCanBeRestored(t *testing.T) {
	t.Parallel()
	run := func(program string, args ...string) {
		t.Helper()
		if out, err := osexec.CommandContext(t.Context(), pgtest.Shared(t).Program(program), args...).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", program, err, out)
		}
	}
	original, restored, dump := pgtest.New(t), pgtest.New(t), filepath.Join(t.TempDir(), "dump")
	opts := options(original)
	opts.Tables[0] = keytable.Mapping{}
	must(t, migrations.Run(t.Context(), opts))
	original.Exec(pgtest.Owner, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('t', 's', 'old', 'h')")
	run("pg_dump", "-Fc", "-f", dump, original.URL(pgtest.Superuser))

	// Into an empty database, and then in place.
	for range 2 {
		run("pg_restore", "--clean", "--if-exists", "--single-transaction", "-d", restored.URL(pgtest.Superuser), dump)
		restored.Exec(pgtest.Owner, "UPDATE idempotency_keys SET state = 'completed'; INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('t', 's', 'new', 'h')")
	}
	captured := capture(t, restored, "east")
	for key, state := range map[string]crdt.State{"old": crdt.Completed, "new": crdt.Pending} {
		if shown := captured("t", "s", key).Shown; shown == nil || shown.State != state {
			t.Errorf("of %s the ledger shows %+v", key, shown)
		}
	}
}
