package scenarios

import (
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// A connection keeps its plans, and makes them when Postgres knows the tables to be empty.
func TestMergeReadsOnlyItsOwnVerdicts(t *testing.T) {
	t.Parallel()
	const earlier = 200
	ctx := t.Context()
	m := meshtest.New(t, adopting("CREATE TABLE raced (token text PRIMARY KEY)", keytable.Mapping{Name: "raced", Key: []string{"token"}, TTL: time.Hour}))
	m.A.Migrate()
	m.B.Migrate()
	const run = "INSERT INTO raced SELECT $1 || i FROM generate_series(0, $2::int + 1) i"
	m.B.DB.Exec(pgtest.App, run, "lost ", earlier)
	m.A.DB.Exec(pgtest.App, run, "lost ", earlier)
	m.A.DB.Exec(pgtest.App, run, "won ", earlier)
	m.B.DB.Exec(pgtest.App, run, "won ", earlier)
	m.B.DB.Exec(pgtest.Superuser, `ALTER TABLE idemesh.conflicts SET (autovacuum_enabled = off);
		ALTER TABLE idemesh.compensations SET (autovacuum_enabled = off)`)
	m.B.DB.Exec(pgtest.Superuser, "VACUUM ANALYZE idemesh.conflicts, idemesh.compensations")

	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	connect := func(r *region) *pgx.Conn {
		config, err := db.ConnConfig(r.DB.URL(pgtest.Agent))
		check(err)
		conn, err := pgx.ConnectConfig(ctx, config)
		check(err)
		t.Cleanup(func() { _ = conn.Close(ctx) })
		return conn
	}
	there, here := connect(m.A), connect(m.B)
	source, err := merge.NewReader(ctx, there, "a")
	check(err)
	target, err := merge.Open(ctx, m.B.DB.Pool(pgtest.Agent), merge.Options{Region: "b", AsAdopted: true})
	check(err)
	merge := func(first, last int) (verdictsRead int) {
		var keys []keytable.Key
		for i := first; i <= last; i++ {
			keys = append(keys, keytable.NewKey(fmt.Sprint("lost ", i)), keytable.NewKey(fmt.Sprint("won ", i)))
		}
		check(source.ReadInto(ctx, there, keys, func(batch *merge.Batch, _ keytable.Key) error { return target.Apply(ctx, here, batch, nil) }))
		_, err := here.Exec(ctx, "SELECT pg_stat_force_next_flush()")
		check(err)
		check(here.QueryRow(ctx, `SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_user_tables
			WHERE schemaname = 'idemesh' AND relname IN ('conflicts', 'compensations')`).Scan(&verdictsRead))
		return verdictsRead
	}

	merge(0, 0)
	merge(1, earlier)
	// Finished items have a partial index of their own.
	_, err = here.Exec(ctx, "UPDATE idemesh.compensations SET state = 'done' WHERE seq % 2 = 0")
	check(err)
	before := merge(0, 0)
	if read := merge(earlier+1, earlier+1) - before; read > 10 {
		t.Errorf("two new conflicts made the merge read %d rows of conflicts and compensations", read)
	}
	expect(t, "conflicts", count(m.B, "idemesh.conflicts"), 2*(earlier+2))
	expect(t, "compensations", count(m.B, "idemesh.compensations"), earlier+2)
}
