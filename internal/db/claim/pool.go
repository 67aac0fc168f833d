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
)

// ErrUnsure comes with the error of a statement that may have committed, or may yet.
var ErrUnsure = errors.New("the write's outcome is unknown")

// carefulPool is a pool on which QueryRow says when it cannot tell whether a write has committed.
type carefulPool struct {
	*pgxpool.Pool
	timeout time.Duration
}

// Careful returns a DB for claims and answers. A statement that has been sent gets all of timeout, even if its caller leaves.
func Careful(pool *pgxpool.Pool, timeout time.Duration) DB { return carefulPool{pool, timeout} }

// scanner is a statement that runs when it is scanned.
type scanner func(into ...any) error

func (s scanner) Scan(into ...any) error { return s(into...) }

func (p carefulPool) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return scanner(func(into ...any) error {
		return p.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), p.timeout)
			defer cancel()
			err := db.Confirmed(conn.Conn().PgConn(), func() error { return conn.QueryRow(ctx, sql, args...).Scan(into...) })
			if err == nil || errors.Is(err, pgx.ErrNoRows) || rolledBack(err) {
				return err
			}
			return fmt.Errorf("%w: %w", ErrUnsure, err)
		})
	})
}

// rolledBack is true of an ERROR. After a FATAL, the commit may have happened.
func rolledBack(err error) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	return ok && refusal.SeverityUnlocalized == "ERROR"
}
