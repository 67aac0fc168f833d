package lockwait

import (
	"context"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestOnlyWaitsOnTheTableCount(t *testing.T) {
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, `
		CREATE TABLE keys (key int PRIMARY KEY) PARTITION BY RANGE (key);
		CREATE TABLE part PARTITION OF keys DEFAULT;
		CREATE TABLE accounts AS SELECT 1 AS id;
		INSERT INTO keys VALUES (1);
		CREATE PUBLICATION idemesh FOR TABLE keys`)
	watcher := New(db.Pool(pgtest.Agent), prometheus.NewRegistry())
	holder, waiter := db.Connect(pgtest.Owner), db.Connect(pgtest.Owner)
	for _, c := range []struct {
		holds, waits string
		counts       bool
	}{
		{"UPDATE keys SET key = 1", "UPDATE keys SET key = 1", true},
		{"INSERT INTO keys VALUES (2)", "INSERT INTO keys VALUES (2) ON CONFLICT DO NOTHING", true},
		{"LOCK part", "SELECT FROM keys", true},
		{"UPDATE accounts SET id = 1", "UPDATE accounts SET id = 1", false},
		{"INSERT INTO keys VALUES (3); UPDATE accounts SET id = 1", "INSERT INTO keys VALUES (4); UPDATE accounts SET id = 1", false},
	} {
		if _, err := holder.Exec(t.Context(), "BEGIN; "+c.holds); err != nil {
			t.Fatal(err)
		}
		waited := make(chan error, 1)
		go func() {
			_, err := waiter.Exec(context.Background(), "BEGIN; "+c.waits+"; ROLLBACK")
			waited <- err
		}()
		wait.For(t, "the wait", func() bool { return pgtest.Value[bool](db, "SELECT count(waitstart) > 0 FROM pg_locks") })
		if seconds := watcher.sample(t.Context()); seconds == nil || (*seconds > 0) != c.counts {
			t.Errorf("%s: got %v", c.waits, seconds)
		}
		if _, err := holder.Exec(t.Context(), "ROLLBACK"); err != nil || <-waited != nil {
			t.Fatal("the transactions did not end")
		}
	}
}
