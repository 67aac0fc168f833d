package replicate

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"time"
)

const (
	firstBackoff   = 50 * time.Millisecond
	longestBackoff = 2 * time.Second
	// reminder is how often a failure that goes on is logged again.
	reminder = time.Minute
)

// persist runs task again and again until ctx ends: after pause when it
// succeeds, and with backoff when it fails.
func persist(ctx context.Context, log *slog.Logger, what string, pause time.Duration, task func(context.Context) error) {
	backoff := firstBackoff
	var logged string
	var loggedAt time.Time
	for {
		start := time.Now()
		err := task(ctx)
		if ctx.Err() != nil {
			return
		}
		if err == nil || time.Since(start) > 2*patience {
			backoff, logged = firstBackoff, ""
		}
		wait := pause
		if err != nil {
			if err.Error() != logged || time.Since(loggedAt) > reminder {
				logged, loggedAt = err.Error(), time.Now()
				log.Warn("cannot "+what+"; retrying", "error", logged)
			}
			wait, backoff = backoff/2+rand.N(backoff/2), min(2*backoff, longestBackoff)
		}
		if !sleep(ctx, wait) {
			return
		}
	}
}

// sleep reports whether ctx outlasted d.
func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return false
	case <-timer.C:
		return true
	}
}
