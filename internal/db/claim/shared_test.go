package claim

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const insertKey = "INSERT INTO keys VALUES ($1) ON CONFLICT DO NOTHING RETURNING pg_current_xact_id()::text"

func newSharedPool(t *testing.T) (*sharedPool, *pgtest.DB) {
	t.Parallel()
	database := pgtest.New(t)
	database.Exec(pgtest.Owner, "CREATE TABLE keys (key int PRIMARY KEY CHECK (key >= 0))")
	pool, err := db.Connect(t.Context(), database.URL(pgtest.Owner))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pool.Close)
	return Share(pool, wait.Patience).(*sharedPool), database
}

func TestStatementsShareATransactionUnlessOneFailsOrWaits(t *testing.T) {
	s, database := newSharedPool(t)
	if _, err := database.Connect(pgtest.Owner).Exec(t.Context(), "BEGIN; INSERT INTO keys VALUES (99)"); err != nil {
		t.Fatal(err)
	}
	var xids [3]string
	run := func(keys ...int) string {
		var rows []sharedRow
		for i, key := range keys {
			rows = append(rows, sharedRow{pool: s, ctx: t.Context(), sql: insertKey, args: []any{key}, into: []any{&xids[i]}})
		}
		results, err := s.run(t.Context(), rows)
		return fmt.Sprint(results, err)
	}
	if got, want := run(1, 1, 2), fmt.Sprint([]error{nil, pgx.ErrNoRows, nil}, nil); got != want || xids[0] != xids[2] {
		t.Errorf("got %s, in the transactions %q", got, xids)
	}
	for name, key := range map[string]int{"refused": -1, "locked": 99} {
		if got, want := run(3, key), fmt.Sprint([]error{errRunAlone, errRunAlone}, nil); got != want {
			t.Errorf("beside a %s key: got %s", name, got)
		}
	}
	if stored := pgtest.Value[int](database, "SELECT count(*) FROM keys"); stored != 2 {
		t.Errorf("%d keys are stored", stored)
	}
}

func TestEachCallerGetsItsOwnResult(t *testing.T) {
	s, database := newSharedPool(t)
	s.queue.MaxDelay = time.Second
	const keys = 100
	var results [2 * keys]error
	var callers sync.WaitGroup
	for n := range results {
		// Two callers race for each key, and the key -1 is refused.
		callers.Go(func() { results[n] = s.QueryRow(t.Context(), insertKey, n/2-1).Scan(new(string)) })
	}
	callers.Wait()
	for n := 0; n < len(results); n += 2 {
		a, b := results[n], results[n+1]
		sound := (a == nil) != (b == nil) && errors.Is(errors.Join(a, b), pgx.ErrNoRows)
		if n == 0 {
			sound = keytable.SQLState(a) == pgerrcode.CheckViolation && keytable.SQLState(b) == pgerrcode.CheckViolation
		}
		if !sound {
			t.Errorf("key %d: got %v and %v", n/2-1, a, b)
		}
	}
	if stored := pgtest.Value[int](database, "SELECT count(*) FROM keys"); stored != keys-1 {
		t.Errorf("%d keys are stored", stored)
	}
}
