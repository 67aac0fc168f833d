package chaos

import (
	"context"
	"time"
)

// recovery is what a job does about a row that its handler seems to have left.
type recovery string

const (
	runAgain    recovery = "run again"
	askProvider recovery = "ask the provider"
)

const (
	recoverEvery = 500 * time.Millisecond
	// A job takes its own region's rows after staleAtHome, and any after staleElsewhere.
	staleAtHome    = lease + lease/4
	staleElsewhere = 2 * staleAtHome
)

// keepRecovering runs the region's recovery job until stop closes.
func (a *application) keepRecovering(ctx context.Context, stop <-chan struct{}) {
	for {
		select {
		case <-stop:
			return
		case <-time.After(recoverEvery):
			a.recoverRows(ctx, staleAtHome)
		}
	}
}

// recoverAfterFailover is what the application does once its database is back: it takes its own handlers for dead.
func (a *application) recoverAfterFailover(ctx context.Context) {
	a.pool.Reset()
	a.recoverRows(ctx, 0)
}

func (a *application) recoverRows(ctx context.Context, atHome time.Duration) {
	for what, how := range map[recovery]provider{runAgain: newCharge, askProvider: earlierCharge} {
		keys, _ := a.query(ctx, `
			SELECT key FROM idempotency_keys WHERE recovery <> '' AND state = 'pending' AND recovery = $1
			AND locked_at <= now() - CASE home WHEN $2 THEN $3::interval ELSE $4::interval END`, what, a.region, atHome, staleElsewhere)
		runs := a.takeOver(ctx, keys, byLockTime, atHome)
		a.ledger.charge(runs, how)
		a.complete(ctx, runs, ifUnfinished)
	}
}
