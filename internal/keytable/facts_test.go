package keytable_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestFactsAreWhatPostgresReadsInARow(t *testing.T) {
	database := pgtest.New(t)
	pool, err := db.Connect(t.Context(), database.URL(pgtest.Owner))
	if err != nil {
		t.Fatal(err)
	}
	defer pool.Close()
	zone, err := time.LoadLocation("America/New_York")
	if err != nil {
		t.Fatal(err)
	}
	times := "'2030-07-01 12:00:00.25', '2030-01-01', 'infinity', '-infinity', '0044-03-15 BC'"
	for n, c := range []struct {
		stateType, states, timeType, times string
		mapping                            keytable.States
	}{
		{"text", "'completed', 'failed', 'other', NULL", "timestamptz", times, keytable.States{}},
		{"char(12)", "'completed', 'failed'", "timestamp", times, keytable.States{}},
		{"boolean", "true, false, NULL", "date", times, keytable.States{Completed: []string{"true"}}},
		{"boolean", "true, false, NULL", "bigint", "1900000000, 1900000000123, 1900000000123456, 0, -5", keytable.States{CompletedIfSet: "state"}},
		{"int", "0, NULL", "numeric", "1900000000.5, 'Infinity'", keytable.States{CompletedIfSet: "state"}},
	} {
		name := fmt.Sprint("keys", n)
		database.Exec(pgtest.Owner, fmt.Sprintf(`CREATE TABLE %s (key serial PRIMARY KEY, state %s, expires_at %s);
			INSERT INTO %[1]s (state, expires_at) SELECT s::%[2]s, e::%[3]s FROM unnest(ARRAY[%s]) s, unnest(ARRAY[%s]) e`, name, c.stateType, c.timeType, c.states, c.times))
		table, err := keytable.Inspect(t.Context(), pool, keytable.Mapping{Name: name, Key: []string{"key"}, State: c.mapping, TimeZone: zone.String()})
		if err != nil {
			t.Fatal(err)
		}
		rows, _ := pool.Query(t.Context(), fmt.Sprintf("SELECT expires_at, state, %s, %s FROM %s t", table.StateSQL("t"), table.ExpirySQL("t", "0"), name), pgx.QueryExecModeExec)
		for rows.Next() {
			values := rows.RawValues()
			facts := table.Facts(crdt.Row{Columns: []string{"expires_at", "state"}, Values: values[:2]}, zone)
			if got, want := fmt.Sprint(facts.State, facts.Expires), fmt.Sprintf("%s %s", values[2], values[3]); got != want {
				t.Errorf("%s %q and %s %q are read as %s, and by Postgres as %s", c.stateType, values[1], c.timeType, values[0], got, want)
			}
		}
		if rows.Err() != nil {
			t.Fatal(rows.Err())
		}
	}
}
