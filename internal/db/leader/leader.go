// Package leader chooses the one agent of a region that replicates and
// delivers: whichever holds an advisory lock in the region's database.
package leader

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/loop"
)

// lock is "idemesh" and 2.
const lock = 0x6964656d65736802

// Election is one agent's part in the choice. It is safe for concurrent use.
type Election struct {
	URL     string
	Logger  *slog.Logger
	leading atomic.Bool
}

// Leading reports whether this agent leads.
func (e *Election) Leading() bool { return e.leading.Load() }

// Run calls lead whenever this agent has the lock, until ctx ends. Losing the lock ends lead's context.
func (e *Election) Run(ctx context.Context, lead func(context.Context) error) {
	loop.Loop{What: "lead replication", Logger: e.Logger}.Run(ctx, loop.Every(0, func(ctx context.Context) error { return e.campaign(ctx, lead) }))
}

func (e *Election) campaign(ctx context.Context, lead func(context.Context) error) error {
	config, err := db.ConnConfig(e.URL)
	if err != nil {
		return err
	}
	// The server frees the lock of an agent that has hung or been cut off.
	config.RuntimeParams["idle_session_timeout"] = "10s"
	conn, err := db.Dial(ctx, config)
	if err != nil {
		return err
	}
	defer db.Close(conn)
	for won, announced := false, false; ; announced = true {
		if err := db.QueryRow(ctx, conn, "SELECT pg_try_advisory_lock($1)", []any{lock}, &won); err != nil {
			return err
		}
		if won {
			break
		}
		if !announced {
			e.Logger.Info("standing by: another agent replicates for this region")
		}
		if !loop.Sleep(ctx, 250*time.Millisecond) {
			return nil
		}
	}
	e.leading.Store(true)
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return lead(ctx) })
	tasks.Go(func() error {
		defer e.leading.Store(false)
		for loop.AwaitNext(ctx, time.Second) {
			if err := db.QueryRow(ctx, conn, "SELECT", nil); err != nil {
				return fmt.Errorf("lost the region's lock: %w", err)
			}
		}
		return nil
	})
	return tasks.Wait()
}

// Exists reports whether any agent leads in a database.
func Exists(ctx context.Context, conn *pgx.Conn) (led bool, err error) {
	err = conn.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND granted AND objsubid = 1 AND (classid::bigint << 32 | objid::bigint) = $1
		               AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))`, int64(lock)).Scan(&led)
	return led, err
}
