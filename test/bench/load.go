package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// server is as in production, but for checkpoints, which would fall into one round and not another.
var server = pgserver.Options{Settings: map[string]string{
	"fsync": "on", "shared_buffers": "1GB", "min_wal_size": "1GB", "max_wal_size": "20GB", "checkpoint_timeout": "1h",
	// A subscription's worker otherwise starts up to five seconds late.
	"wal_retrieve_retry_interval": "10ms",
}}

// stockWAL gives new servers the spare WAL files that any has once it has run for a while.
// Whoever needs a file that is not there makes it, and holds up every commit meanwhile.
func stockWAL(ctx context.Context, dbs ...pgserver.Database) (err error) {
	for _, db := range dbs {
		for range 20 {
			err = errors.Join(err, db.Exec(ctx, pgserver.Superuser, "SELECT pg_logical_emit_message(false, 'bench', ''), pg_switch_wal()"))
		}
		err = errors.Join(err, db.Exec(ctx, pgserver.Superuser, "CHECKPOINT"))
	}
	return err
}

const tableDDL = `
	CREATE TABLE idempotency_keys (
		tenant_id text, scope text, key text, request_hash text NOT NULL, response jsonb, status_code smallint,
		state text NOT NULL DEFAULT 'pending', created_at timestamptz NOT NULL DEFAULT now(), completed_at timestamptz,
		expires_at timestamptz NOT NULL DEFAULT now() + interval '24 hours', PRIMARY KEY (tenant_id, scope, key));
	CREATE INDEX ON idempotency_keys (expires_at);
	GRANT ALL ON idempotency_keys TO app`

// The load's two statements, for a key given as SQL. The response is 300 bytes long.
func claimSQL(key string) string {
	return "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('tenant', 'payments', " + key + ", md5(" + key + "))"
}

func completeSQL(key string) string {
	return "UPDATE idempotency_keys SET state = 'completed', status_code = 201, completed_at = now(), response = " + responseSQL(key) +
		" WHERE (tenant_id, scope, key) = ('tenant', 'payments', " + key + ")"
}

func responseSQL(key string) string {
	return "jsonb_build_object('receipt', repeat(md5(" + key + "), 9)::varchar(285))"
}

// applicationURL keeps a plan made for the empty table from scanning the full one.
func applicationURL(db pgserver.Database) string { return db.URL(pgserver.App) + "&enable_seqscan=off" }

// writeKeys claims and completes every step-th key from first to last, in one-row
// transactions. Two loops run in the server, which is quicker and leaves the same log.
func writeKeys(ctx context.Context, db pgserver.Database, first, last, step int) error {
	var loops errgroup.Group
	for _, from := range []int{first, first + step} {
		loops.Go(func() error {
			conn, err := pgx.Connect(ctx, applicationURL(db)+"&synchronous_commit=off")
			if err != nil {
				return err
			}
			defer conn.Close(ctx)
			_, err = conn.Exec(ctx, fmt.Sprintf(`DO $$ DECLARE k text; BEGIN FOR i IN %d .. %d BY %d LOOP
				k := md5('backlog' || i)::uuid; %s; COMMIT; %s; COMMIT; END LOOP; END $$`, from, last, 2*step, claimSQL("k"), completeSQL("k")))
			return err
		})
	}
	return loops.Wait()
}

// fillBatch is how many rows fill commits at once.
const fillBatch = 10_000

// fill gives a table n completed rows of the scope "filled", which expire after life.
func fill(ctx context.Context, db pgserver.Database, n int, life time.Duration) error {
	expiry := time.Now().Add(life)
	for first := 1; first <= n; first += fillBatch {
		err := db.Exec(ctx, pgserver.App, `
			INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state, status_code, completed_at, expires_at, response)
			SELECT 'tenant', 'filled', k, md5(k), 'completed', 201, now(), $3, `+responseSQL("k")+`
			FROM (SELECT md5('old' || i)::uuid::text AS k FROM generate_series($1::int, $2::int) i) keys`, first, min(first+fillBatch-1, n), expiry)
		if err != nil {
			return err
		}
	}
	return nil
}

// day is the life of a row that does not expire during a measurement.
const day = 24 * time.Hour

// quiesce does now what the servers would otherwise do during a measurement.
func quiesce(ctx context.Context, dbs ...pgserver.Database) error {
	for _, db := range dbs {
		for _, sql := range []string{"VACUUM ANALYZE", "CHECKPOINT"} {
			if err := db.Exec(ctx, pgserver.Superuser, sql); err != nil {
				return err
			}
		}
	}
	return nil
}

// application is a client of one database, as a request handler is.
type application struct{ *pgxpool.Pool }

func newApplication(ctx context.Context, db pgserver.Database) (application, error) {
	pool, err := pgxpool.New(ctx, applicationURL(db)+"&pool_max_conns=8")
	return application{pool}, err
}

var claimKey, completeKey = claimSQL("$1::text"), completeSQL("$1::text")

// handle claims and completes a new key.
func (a application) handle(ctx context.Context) (key string, err error) {
	key = strings.ToLower(rand.Text())
	if _, err = a.Exec(ctx, claimKey, key); err == nil {
		_, err = a.Exec(ctx, completeKey, key)
	}
	return key, err
}

func (a application) handleAtRate(ctx context.Context, perSecond int, span time.Duration) error {
	return atRate(ctx, perSecond, span, func(ctx context.Context, _ int) error {
		_, err := a.handle(ctx)
		return err
	})
}

// atRate starts work so many times a second, whether or not earlier calls have ended.
func atRate(ctx context.Context, perSecond int, span time.Duration, work func(ctx context.Context, n int) error) error {
	// A second thread would mostly spin, on a core that the servers need.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	tasks, ctx := errgroup.WithContext(ctx)
	start, gap := time.Now(), time.Second/time.Duration(perSecond)
	for n := 0; time.Duration(n)*gap < span && ctx.Err() == nil; n++ {
		time.Sleep(time.Until(start.Add(time.Duration(n) * gap)))
		tasks.Go(func() error { return work(ctx, n) })
	}
	return tasks.Wait()
}

// flatOut returns how often a second some clients can do work, one call after another.
func flatOut(ctx context.Context, clients int, span time.Duration, work func(context.Context) error) (perSecond float64, err error) {
	tasks, ctx := errgroup.WithContext(ctx)
	var mu sync.Mutex
	start, total := time.Now(), 0
	for range clients {
		tasks.Go(func() error {
			done := 0
			for ; time.Since(start) < span; done++ {
				if err := work(ctx); err != nil {
					return err
				}
			}
			mu.Lock()
			defer mu.Unlock()
			total += done
			return nil
		})
	}
	err = tasks.Wait()
	return float64(total) / time.Since(start).Seconds(), err
}
