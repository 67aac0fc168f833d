// Package ledgertest runs a region's ledger for tests that need no whole agent.
package ledgertest

import (
	"context"
	"log/slog"
	"sync"
	"testing"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// Lead captures a migrated database and serves its requests, until the test ends or stop is called. Logger and Committed may be nil.
func Lead(t testing.TB, options ledger.Options) (stop func()) {
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	if options.Committed == nil {
		options.Committed = func(ledger.Commit) {}
	}
	ctx, cancel := context.WithCancel(context.WithoutCancel(t.Context()))
	var task sync.WaitGroup
	task.Go(func() {
		loop.Loop{What: "capture the table", Logger: options.Logger}.Run(ctx, loop.Every(0, func(ctx context.Context) error {
			w, err := ledger.Open(ctx, options)
			if err != nil {
				return err
			}
			defer w.Close()
			for err == nil {
				err = w.Step(ctx)
			}
			return err
		}))
	})
	stop = func() {
		cancel()
		task.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// Stall keeps a region's writer from committing, as if it were far behind, until the test ends or resume is called.
func Stall(t testing.TB, database *pgtest.DB) (resume func()) {
	t.Helper()
	conn := database.Connect(pgtest.Superuser)
	if _, err := conn.Exec(t.Context(), "BEGIN; LOCK idemesh.capture IN SHARE MODE"); err != nil {
		t.Fatal(err)
	}
	resume = func() { db.Close(conn) }
	t.Cleanup(resume)
	wait.For(t, "the writer to stall", func() bool {
		return pgtest.Value[bool](database, `SELECT EXISTS (SELECT FROM pg_locks l JOIN pg_database d ON d.oid = l.database
			WHERE d.datname = current_database() AND l.relation = 'idemesh.capture'::regclass AND NOT l.granted)`)
	})
	return resume
}
