package migrations_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"pgregory.net/rapid"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/ledgertest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/migrations"
)

// capture leads the region's ledger. Its result returns what that holds of a key, once it has every write so far.
func capture(t *testing.T, database *pgtest.DB, region string) func(parts ...string) ledger.Record {
	pool, err := db.Connect(t.Context(), database.URL(pgtest.Agent))
	must(t, err)
	t.Cleanup(pool.Close)
	store, err := ledger.OpenStore(t.Context(), pool, ledger.StoreOptions{Region: region, Lease: time.Minute})
	must(t, err)
	ledgertest.Lead(t, ledger.Options{URL: database.URL(pgtest.Agent), Region: region, Lease: time.Minute})
	return func(parts ...string) (record ledger.Record) {
		t.Helper()
		wait.NoError(t, "capture", func() (err error) {
			record, err = store.Captured(t.Context(), keytable.NewKey(parts...))
			return err
		})
		return record
	}
}

// attached lists the columns of claims, and all that depends on it or on its row type, its publication aside.
const attached = `SELECT string_agg(line, E'\n' ORDER BY line) FROM (
	SELECT concat_ws(' ', attnum, attname, attisdropped) FROM pg_attribute WHERE attrelid = 'claims'::regclass
	UNION ALL SELECT pg_describe_object(classid, objid, objsubid) FROM pg_depend
	WHERE refobjid IN ('claims'::regclass, 'claims'::regtype) AND classid <> 'pg_publication_rel'::regclass) lines (line)`

func TestAdoptionAndRemovalUnderTrafficLeaveTheTableBare(t *testing.T) {
	t.Parallel()
	database := pgtest.New(t)
	database.Exec(pgtest.Owner, claims)
	bare := pgtest.Value[string](database, attached)

	var rounds atomic.Int64
	var traffic sync.WaitGroup
	running, stop := context.WithCancel(t.Context())
	defer traffic.Wait()
	defer stop()
	app := database.Connect(pgtest.App)
	traffic.Go(func() {
		for ; running.Err() == nil; rounds.Add(1) {
			// Each is prepared once, and fails if the table's columns change.
			for _, sql := range []string{
				"INSERT INTO claims VALUES (1, $1, 'pending', NULL, NULL, 'infinity') RETURNING *",
				"UPDATE claims SET state = 'completed' WHERE shop = 1 AND token = $1 RETURNING *",
				"SELECT * FROM claims, pg_sleep(0.005) WHERE shop = 1 AND token = $1",
				"DELETE FROM claims WHERE shop = 1 AND token = $1 RETURNING *",
			} {
				if tag, err := app.Exec(t.Context(), sql, fmt.Sprint(rounds.Load())); err != nil || tag.RowsAffected() != 1 {
					t.Errorf("%s: %s, %v", sql, tag, err)
					return
				}
			}
		}
	})
	expectBare := func(when string) {
		t.Helper()
		before := rounds.Load()
		wait.For(t, "traffic "+when, func() bool { return rounds.Load() > before+1 || t.Failed() })
		if now := pgtest.Value[string](database, attached); now != bare {
			t.Errorf("%s the table has\n%s\nwant\n%s", when, now, bare)
		}
	}
	expectBare("at first")
	must(t, migrations.Run(t.Context(), claimsOptions(database)))
	expectBare("after adoption")

	owner := database.Connect(pgtest.Owner)
	removal, err := migrations.PlanRemoval(t.Context(), owner, "east")
	must(t, err)
	must(t, removal.Run(t.Context(), owner, t.Output()))
	expectBare("after removal")
}

// session is an application's connection, with all that it has been told.
type session struct {
	conn *pgx.Conn
	told strings.Builder
}

func newSession(t *testing.T, database *pgtest.DB) *session {
	s := &session{}
	config, err := pgx.ParseConfig(database.URL(pgtest.App))
	must(t, err)
	config.OnNotice = func(_ *pgconn.PgConn, n *pgconn.Notice) { fmt.Fprintln(&s.told, n.Message) }
	s.conn, err = pgx.ConnectConfig(t.Context(), config)
	must(t, err)
	t.Cleanup(func() { _ = s.conn.Close(context.Background()) })
	return s
}

func (s *session) answer(ctx context.Context, sql string) string {
	s.told.Reset()
	results, err := s.conn.PgConn().Exec(ctx, sql).ReadAll()
	for _, result := range results {
		fmt.Fprintf(&s.told, "%s %q\n", result.CommandTag, result.Rows)
	}
	return fmt.Sprint(s.told.String(), err)
}

func TestApplicationCannotTellAnAdoptedTableFromABareOne(t *testing.T) {
	t.Parallel()
	plain := pgtest.New(t)
	plain.Exec(pgtest.Owner, claims)
	database, _ := adoptClaims(t)
	captured := capture(t, database, "east")
	bare, adopted := newSession(t, plain), newSession(t, database)

	const (
		insert = "INSERT INTO claims VALUES (:shop, :key, :state, :reply, NULL, :expiry)"
		where  = " WHERE shop = :shop AND token = :key RETURNING *"
		all    = "SELECT * FROM claims WHERE shop = :shop ORDER BY token"
	)
	statements := rapid.SampledFrom([]string{
		insert, insert + " ON CONFLICT DO NOTHING RETURNING *",
		insert + " ON CONFLICT (shop, token) DO UPDATE SET state = :state, expires_at = :expiry RETURNING *",
		"UPDATE claims SET state = :state" + where, "UPDATE claims SET state = :state, reply = :reply" + where,
		"UPDATE claims SET reply = :reply" + where, "UPDATE claims SET expires_at = :expiry" + where,
		"UPDATE claims SET token = 'l'" + where, "UPDATE claims SET note = note" + where,
		"DELETE FROM claims" + where, "DELETE FROM claims" + where + "; " + insert, all,
		"BEGIN", "BEGIN ISOLATION LEVEL SERIALIZABLE", "SAVEPOINT s", "ROLLBACK TO s", "ROLLBACK", "COMMIT",
	})
	var shop int
	rapid.Check(t, func(r *rapid.T) {
		shop++
		both := func(sql string) {
			pick := func(values ...string) string { return rapid.SampledFrom(values).Draw(r, "value") }
			sql = strings.NewReplacer(":shop", fmt.Sprint(shop), ":key", pick("'k'", "'l'"), ":state", pick("'pending'", "'completed'", "'failed'"),
				":reply", pick("NULL", `'{"charge": "ch_1"}'`, `'{"charge": "ch_2"}'`), ":expiry", pick("'2101-01-01'", "'2102-01-01'", "'2001-01-01'")).Replace(sql)
			r.Log(sql)
			if want, got := bare.answer(t.Context(), sql), adopted.answer(t.Context(), sql); got != want {
				bare.answer(t.Context(), "ROLLBACK")
				adopted.answer(t.Context(), "ROLLBACK")
				r.Fatalf("the adopted table answers\n%s\nand the bare one\n%s", got, want)
			}
		}
		for range 25 {
			both(statements.Draw(r, "statement"))
		}
		both("COMMIT")
		captured(fmt.Sprint(shop), "k")
		both(all)
	})
	// By now the writer has had time for any merge that those writes left it.
	const table = "SELECT * FROM claims ORDER BY shop, token"
	wait.Equal(t, "keys that wait for a merge", 0, func() int {
		return pgtest.Value[int](database, "SELECT count(*) FROM idemesh.ledger WHERE due <= "+keytable.NowSQL)
	})
	if want, got := bare.answer(t.Context(), table), adopted.answer(t.Context(), table); got != want {
		t.Errorf("the adopted table holds\n%s\nand the bare one\n%s", got, want)
	}
}
