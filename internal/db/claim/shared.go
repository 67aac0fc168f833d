package claim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/loop/batch"
)

const (
	// sharedDelay is how long a slow transaction holds up the writes that follow it.
	sharedDelay = 5 * time.Millisecond
	// sharedSize leaves each statement enough of the time limit, and bounds the claims that one broken commit leaves in doubt.
	sharedSize = 32
	// sharedLimits keep one key's lock from stopping the others, and the
	// whole transaction within the time that each statement would have had alone.
	sharedLimits = `SELECT set_config('lock_timeout', '20ms', true), set_config('statement_timeout',
		(date_part('epoch', current_setting('statement_timeout')::interval) * 1000 / $1::int)::int::text, true)`
)

// errRunAlone answers the statements of a shared transaction that was rolled back.
var errRunAlone = errors.New("the statement must run alone")

// ErrUnsure comes with the error of a shared statement that may have committed, or may yet.
var ErrUnsure = errors.New("the write's outcome is unknown")

// sharedPool is a pool on which concurrent calls of QueryRow share a round trip and a commit.
type sharedPool struct {
	*pgxpool.Pool
	queue batch.Queue[sharedRow, error]
}

// Share returns a DB for the claims and answers of many requests at once. timeout bounds each transaction.
func Share(pool *pgxpool.Pool, timeout time.Duration) DB {
	s := &sharedPool{Pool: pool}
	s.queue.Do, s.queue.Timeout, s.queue.Size = s.run, timeout, sharedSize
	s.queue.MaxDelay, s.queue.MaxRunning = sharedDelay, int(pool.Config().MaxConns)
	return s
}

// sharedRow is a statement that runs when it is scanned.
type sharedRow struct {
	pool       *sharedPool
	ctx        context.Context
	sql        string
	args, into []any
}

func (s *sharedPool) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return sharedRow{pool: s, ctx: ctx, sql: sql, args: args}
}

func (r sharedRow) Scan(into ...any) error {
	r.into = into
	// A caller must not leave while its statement may still commit, or write to into.
	result, err := r.pool.queue.Submit(context.WithoutCancel(r.ctx), r)
	switch {
	case err != nil:
		return err
	case errors.Is(result, errRunAlone):
		return r.alone()
	}
	return result
}

func (r sharedRow) alone() error {
	return r.pool.send(r.ctx, func(ctx context.Context, conn *pgxpool.Conn) error {
		return conn.QueryRow(ctx, r.sql, r.args...).Scan(r.into...)
	})
}

// send waits for a connection under ctx, and then gives the work its whole time.
func (s *sharedPool) send(ctx context.Context, work func(context.Context, *pgxpool.Conn) error) error {
	return s.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.queue.Timeout)
		defer cancel()
		err := db.Confirmed(conn.Conn().PgConn(), func() error { return work(ctx, conn) })
		if err == nil || errors.Is(err, pgx.ErrNoRows) || rolledBack(err) {
			return err
		}
		return fmt.Errorf("%w: %w", ErrUnsure, err)
	})
}

// rolledBack is true of an ERROR. After a FATAL, the commit may have happened.
func rolledBack(err error) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	return ok && refusal.SeverityUnlocalized == "ERROR"
}

func (s *sharedPool) run(ctx context.Context, rows []sharedRow) ([]error, error) {
	if len(rows) == 1 {
		return []error{rows[0].alone()}, nil
	}
	results := make([]error, len(rows))
	err := s.send(ctx, func(ctx context.Context, conn *pgxpool.Conn) error {
		return sendTogether(ctx, conn, rows, results)
	})
	if rolledBack(err) {
		for i := range results {
			results[i] = errRunAlone
		}
	} else if err != nil {
		return nil, fmt.Errorf("write with other requests: %w", err)
	}
	return results, nil
}

// sendTogether runs in one transaction the statements whose callers still have time, and gives each its result.
func sendTogether(ctx context.Context, conn *pgxpool.Conn, rows []sharedRow, results []error) error {
	var together pgx.Batch
	together.Queue(sharedLimits, len(rows))
	for i, r := range rows {
		if results[i] = r.ctx.Err(); results[i] != nil {
			continue
		}
		together.Queue(r.sql, r.args...).QueryRow(func(row pgx.Row) error {
			if results[i] = row.Scan(r.into...); errors.Is(results[i], pgx.ErrNoRows) {
				return nil
			}
			return results[i]
		})
	}
	if together.Len() == 1 {
		return nil
	}
	return conn.SendBatch(ctx, &together).Close()
}
