package sample_test

import (
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/keytable/sample"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestLargeTableGivesABoundedShareOfItsOldAndNewRows(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	// Each row takes a page.
	db.Exec(pgtest.Owner, `CREATE TABLE runs (n int, pad text) PARTITION BY RANGE (n);
		CREATE UNLOGGED TABLE older PARTITION OF runs FOR VALUES FROM (0) TO (2500) WITH (fillfactor = 10);
		CREATE UNLOGGED TABLE newer PARTITION OF runs DEFAULT WITH (fillfactor = 10);
		INSERT INTO runs SELECT i, repeat('x', 500) FROM generate_series(1, 5000) i`)
	pool := db.Pool(pgtest.Owner)
	for name, wantOlder := range map[string]bool{"runs": true, "newer": false} {
		table, err := keytable.Describe(t.Context(), pool, keytable.Mapping{Name: name})
		if err != nil {
			t.Fatal(err)
		}
		rows, err := sample.Take(t.Context(), pool, table)
		if err != nil {
			t.Fatal(err)
		}
		n, err := rows.Counts(t.Context(), "true", "n < 100", "n > 4900")
		if err != nil || n[0] != rows.Rows || n[0] < 1800 || n[0] > 2200 || (n[1] > 0) != wantOlder || n[2] == 0 {
			t.Errorf("%s gave %d rows, and then %v of all, the oldest and the newest: %v", name, rows.Rows, n, err)
		}
	}
}
