// Package ledgertest runs a region's ledger for tests that need no whole agent.
package ledgertest

import (
	"context"
	"log/slog"
	"sync"
	"testing"

	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/loop"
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
