package pgserver_test

import (
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestRestoreGoesBackToTheBackup(t *testing.T) {
	db := pgtest.NewOn(t, pgtest.NewServer(t, pgserver.Options{}))
	db.Exec(pgtest.Owner, "CREATE TABLE kept AS SELECT 1 AS n")
	backup := t.TempDir()
	must(t, db.Server.Backup(t.Context(), backup))
	db.Exec(pgtest.Owner, "UPDATE kept SET n = 2")
	must(t, db.Server.Restore(t.Context(), backup))
	if n := pgtest.Value[int](db, "SELECT n FROM kept"); n != 1 {
		t.Errorf("n = %d", n)
	}
}

func TestPromotedStandbyReplacesItsPrimary(t *testing.T) {
	db := pgtest.NewOn(t, pgtest.NewServer(t, pgserver.Options{}))
	db.Exec(pgtest.Agent, "SELECT pg_create_logical_replication_slot('lost', 'pgoutput')")
	standby, err := db.Server.Standby(t.Context())
	must(t, err)
	t.Cleanup(func() { must(t, standby.Close()) })
	db.Exec(pgtest.Owner, "CREATE TABLE kept AS SELECT 1 AS n")
	wait.NoError(t, "the standby to follow", func() error {
		return pgserver.Database{Server: standby, Name: db.Name}.Exec(t.Context(), pgtest.Owner, "TABLE kept")
	})
	must(t, standby.Promote(t.Context()))
	must(t, standby.Replace(t.Context(), db.Server))

	db.Exec(pgtest.Owner, "UPDATE kept SET n = 2")
	const state = "SELECT format('timeline %s, %s slots', timeline_id, (SELECT count(*) FROM pg_replication_slots)) FROM pg_control_checkpoint()"
	if got := pgtest.Value[string](db, state); got != "timeline 2, 0 slots" {
		t.Error(got)
	}
}
