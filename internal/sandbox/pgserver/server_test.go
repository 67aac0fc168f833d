package pgserver_test

import (
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestCommittedRowsSurviveACrash(t *testing.T) {
	server := pgtest.NewServer(t, pgserver.Options{})
	db := pgtest.NewOn(t, server)
	db.Exec(pgtest.Owner, "CREATE TABLE kept AS SELECT 7 AS n")
	server.Crash()
	if err := server.Restart(t.Context()); err != nil {
		t.Fatal(err)
	}
	if n := pgtest.Value[int](db, "SELECT n FROM kept"); n != 7 {
		t.Errorf("n = %d", n)
	}
	if !strings.Contains(server.Log(), "automatic recovery") {
		t.Errorf("the server did not recover from a crash:\n%s", server.Log())
	}
}

func TestDatabaseGoesWithItsSlots(t *testing.T) {
	t.Run("user", func(t *testing.T) {
		pgtest.New(t).Exec(pgtest.Agent, "SELECT pg_create_logical_replication_slot('left_behind', 'pgoutput')")
	})
	db := pgtest.New(t)
	if slots := pgtest.Column[string](db, "SELECT slot_name FROM pg_replication_slots"); len(slots) > 0 {
		t.Errorf("slots = %q", slots)
	}
	if supers := pgtest.Value[string](db, "SELECT string_agg(rolname, ',') FROM pg_roles WHERE rolsuper"); supers != pgtest.Superuser {
		t.Errorf("superusers = %q", supers)
	}
}

func TestPasswordIsRequiredWhenSet(t *testing.T) {
	server := pgtest.NewServer(t, pgserver.Options{Password: "it's secret"})
	db := pgtest.NewOn(t, server)
	db.Exec(pgtest.App, "SELECT")
	if rules := pgtest.Value[int](db, "SELECT count(*) FROM pg_hba_file_rules WHERE auth_method <> 'scram-sha-256'"); rules != 0 {
		t.Errorf("%d rules let a client in without the password", rules)
	}
}

func TestFailedStartShowsTheServersLog(t *testing.T) {
	_, err := pgserver.Start(t.Context(), pgserver.Options{Settings: map[string]string{"wal_level": "psychic"}})
	if err == nil || !strings.Contains(err.Error(), "psychic") {
		t.Errorf("err = %v", err)
	}
}
