// Package loop runs background work: again and again, with backoff and one log line for a failure.
package loop

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"time"
)

const (
	firstBackoff = 50 * time.Millisecond
	// Backoff grows to longestBackoff, or to the step's own pause if that is longer.
	longestBackoff = time.Second
	// A step that ran for healthyAfter before it failed starts the backoff anew.
	healthyAfter = 10 * time.Second
	remindEvery  = time.Minute
	askEvery     = 250 * time.Millisecond
)

// A step returns ErrDone to end its loop, and ErrNotYet for a backoff that is not logged.
var (
	ErrDone   = errors.New("done")
	ErrNotYet = errors.New("not yet")
)

// Step does some work, and says how long to pause before the next.
type Step func(context.Context) (pause time.Duration, err error)

// Every makes a step that runs once in each period.
func Every(period time.Duration, do func(context.Context) error) Step {
	return func(ctx context.Context) (time.Duration, error) {
		if err := do(ctx); err != nil {
			return period, err
		}
		return UntilNext(period), nil
	}
}

var started = time.Now()

// UntilNext is the time left of the present period. All periods count from one instant,
// so an idle process wakes once for many loops: waking costs more than most of their steps.
func UntilNext(period time.Duration) time.Duration {
	if period <= 0 {
		return 0
	}
	return period - time.Since(started)%period
}

// Loop describes some background work.
type Loop struct {
	// What completes the log line "cannot ...; retrying".
	What   string
	Logger *slog.Logger
	// While, if set, is asked before each step, which waits for it to be true.
	While func() bool
	// Timeout, if set, bounds each step.
	Timeout time.Duration
}

// Run repeats step until ctx ends. A failure is logged when it begins or changes, and then once a minute.
func (l Loop) Run(ctx context.Context, step Step) {
	backoff, logged, loggedAt := firstBackoff, "", time.Time{}
	for {
		start := time.Now()
		pause, err := l.once(ctx, step)
		if ctx.Err() != nil || errors.Is(err, ErrDone) {
			return
		}
		if err == nil || time.Since(start) > healthyAfter {
			backoff, logged = firstBackoff, ""
		}
		if err != nil {
			if !errors.Is(err, ErrNotYet) && (err.Error() != logged || time.Since(loggedAt) > remindEvery) {
				logged, loggedAt = err.Error(), time.Now()
				l.Logger.Warn("cannot "+l.What+"; retrying", "error", logged)
			}
			pause, backoff = backoff/2+rand.N(backoff/2), min(2*backoff, max(pause, longestBackoff))
		}
		if !Sleep(ctx, pause) {
			return
		}
	}
}

func (l Loop) once(ctx context.Context, step Step) (time.Duration, error) {
	if l.While != nil && !l.While() {
		return UntilNext(askEvery), nil
	}
	if l.Timeout == 0 {
		return step(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, l.Timeout)
	defer cancel()
	return step(ctx)
}

// Tick calls do, which cannot fail, once in each period until ctx ends.
func Tick(ctx context.Context, period time.Duration, do func()) {
	for AwaitNext(ctx, period) {
		do()
	}
}

// AwaitNext sleeps until the next period begins, and reports whether ctx outlasted that.
func AwaitNext(ctx context.Context, period time.Duration) bool { return Sleep(ctx, UntilNext(period)) }

// Offer sends on a channel unless that would block.
func Offer[T any](c chan<- T, value T) {
	select {
	case c <- value:
	default:
	}
}

// Sleep reports whether ctx outlasted d.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
