package ledger

import (
	"context"
	"errors"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/loop"
)

// No timeout fits the writer's connections, which may rightly wait for hours: for a standby, a lock or a large
// transaction. So when one has been quiet, the server is asked whether it is working on an answer.

const hungAfter = 10 * time.Second

var errHung = errors.New("a connection to the database has gone silent without closing")

// session is one of the writer's connections. It is safe for concurrent use.
type session struct {
	pid atomic.Int32
	// heard is when it was last known to work, or nil before it is open.
	heard atomic.Pointer[time.Time]
}

// open asks for the process id, since a proxy may have made up the one that it gave.
func (s *session) open(ctx context.Context, conn *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, db.QuickTimeout)
	defer cancel()
	// A replication connection takes only simple queries, and pgx's own refuse a database without an encoding.
	results, err := conn.PgConn().Exec(ctx, "SELECT pg_backend_pid()").ReadAll()
	if err != nil {
		return err
	}
	pid, err := strconv.ParseInt(string(results[0].Rows[0][0]), 10, 32)
	s.pid.Store(int32(pid))
	s.hear()
	return err
}

func (s *session) hear() { s.heard.Store(new(time.Now())) }

func (s *session) quiet() time.Duration {
	if heard := s.heard.Load(); heard != nil {
		return time.Since(*heard)
	}
	return 0
}

// hung reports whether the session is quiet although its process has gone, or has long been waiting for this one.
func (s *session) hung(ctx context.Context, url string) (hung bool) {
	if s.quiet() < hungAfter {
		return false
	}
	config, err := db.ConnConfig(url)
	if err != nil {
		return false
	}
	conn, err := db.Dial(ctx, config)
	if err != nil {
		return false // No other writer could do better.
	}
	defer db.Close(conn)
	err = db.QueryRow(ctx, conn, `SELECT NOT EXISTS (SELECT FROM pg_stat_activity WHERE pid = $1 AND usename = session_user
		AND (wait_event_type IS DISTINCT FROM 'Client' OR state_change > now() - $2::interval))`, []any{s.pid.Load(), hungAfter}, &hung)
	return err == nil && hung && s.quiet() >= hungAfter
}

// Watch runs work, which keeps the writer busy, and ends it with an error if a connection hangs.
func (w *Writer) Watch(ctx context.Context, work func(context.Context) error) error {
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	go loop.Tick(ctx, time.Second, func() {
		if w.sql.hung(ctx, w.options.URL) || w.wal.hung(ctx, w.options.URL) {
			end(errHung)
		}
	})
	err := work(ctx)
	if errors.Is(context.Cause(ctx), errHung) {
		return errHung
	}
	return err
}

// writerLock is "idemesh" and 5, as an advisory lock. It only tells writers' sessions from others.
const writerLock int64 = 0x6964656d65736805

// endEarlierWriters ends their open transactions. Nothing else would, where an agent has frozen or its host has gone halfway through a batch.
func endEarlierWriters(ctx context.Context, conn *pgx.Conn) error {
	_, err := conn.Exec(ctx, `SELECT pg_advisory_lock_shared($1), (
		SELECT count(pg_terminate_backend(pid)) FROM pg_locks JOIN pg_stat_activity USING (pid)
		WHERE locktype = 'advisory' AND objsubid = 1 AND (classid::bigint << 32 | objid::bigint) = $1
		  AND datname = current_database() AND usename = session_user AND pid <> pg_backend_pid() AND xact_start IS NOT NULL)`, writerLock)
	return err
}
