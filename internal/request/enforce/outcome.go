package enforce

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/db/claim"
)

// outcome is what became of a request, as metrics and logs name it.
type outcome string

const (
	first       outcome = "first"
	released    outcome = "released"
	replayed    outcome = "replay"
	forwarded   outcome = "forwarded"
	mismatched  outcome = "mismatch"
	inFlight    outcome = "in_flight"
	inDoubt     outcome = "in_doubt"
	invalid     outcome = "invalid"
	unavailable outcome = "unavailable"
)

// An outcome that cannot be stored is tried again every retryPause, for retryFor.
const (
	retryPause = 250 * time.Millisecond
	retryFor   = 10 * time.Minute
)

// judge says what an answer with this status, 0 if none was written, makes of the key.
func (x *execution) judge(status int) outcome {
	switch {
	case x.unanswered.Load():
		return inDoubt // One step that did not run says nothing of another that may have.
	case x.notRun.Load():
		return released
	case x.timedOut.Load() && (status == 0 || status >= 400):
		return inDoubt // The failure may be only our own interruption.
	case slices.Contains(x.ReleaseOn, status):
		return released
	}
	return first
}

func (x *execution) conclude(ctx context.Context, rec *recorder) outcome {
	x.stopWatching()
	result := x.judge(rec.status)
	switch result {
	case released:
		x.release(ctx)
	case inDoubt:
		x.giveUp(ctx, claim.NoAnswer)
	default:
		answer := rec.answer(x.Config.Requests.ReplayHeader)
		x.settle(ctx, answer, func(ctx context.Context) (bool, error) { return x.rows.Save(ctx, x.id, answer) })
	}
	return result
}

// release frees the key of a request that surely did not run.
func (x *execution) release(ctx context.Context) {
	x.settle(ctx, claim.Response{}, func(ctx context.Context) (bool, error) {
		doubted, err := x.rows.Release(ctx, x.id)
		// The row goes first: its deletion would also end a next holder's failure that was waiting behind it.
		if err == nil || errors.Is(err, claim.ErrGone) {
			x.free(x.id.Key, x.hold)
		}
		return doubted, err
	})
}

// abandon follows a handler that did not return, and lets its panic go on.
func (x *execution) abandon(ctx context.Context, panicked any) {
	x.stopWatching()
	why := claim.Panicked
	if panicked == http.ErrAbortHandler { //nolint:errorlint // net/http compares it in the same way.
		why = claim.NoAnswer // A proxy's upstream broke off.
	}
	x.giveUp(ctx, why)
	if panicked != nil {
		panic(panicked)
	}
}

func (x *execution) giveUp(ctx context.Context, why claim.Doubt) {
	x.Logger.Warn("a request's outcome is unknown", "key", x.id.Key.String(), "reason", why)
	x.persist(ctx, func(ctx context.Context) error {
		if err := x.rows.GiveUp(ctx, x.id, why); !errors.Is(err, claim.ErrGone) {
			return err
		}
		return nil
	})
}

// settle writes a known outcome. If that comes too late, whoever looks into the doubt is told.
func (x *execution) settle(ctx context.Context, answer claim.Response, write func(context.Context) (doubted bool, err error)) {
	written := false
	x.persist(ctx, func(ctx context.Context) error {
		if !written {
			doubted, err := write(ctx)
			switch {
			case errors.Is(err, claim.ErrGone):
				x.Logger.Error("a request ended after it had lost its key; its outcome is not replayed", "key", x.id.Key.String(), "status", answer.Status)
			case err != nil:
				return err
			default:
				x.Metrics.pending.Observe(time.Since(x.claimed).Seconds())
				if !doubted {
					return nil
				}
			}
			written = true
		}
		return x.rows.ReportLate(ctx, x.id, answer)
	})
}

// persist tries a write, and if that fails goes on trying after the client has
// been answered: a database that restarts must not put a known outcome in doubt.
func (x *execution) persist(ctx context.Context, write func(context.Context) error) {
	try := func() error { return x.traced(ctx, "transaction.commit", write) }
	err := try()
	if err == nil {
		return
	}
	x.Logger.Warn("cannot store a request's outcome yet", "key", x.id.Key.String(), "error", err)
	x.background(func() {
		for began := time.Now(); err != nil && time.Since(began) < retryFor && x.life.Err() == nil; err = try() {
			select {
			case <-x.life.Done():
			case <-time.After(retryPause):
			}
		}
		if err != nil {
			x.Logger.Error("a request's outcome was never stored; its key will be in doubt", "key", x.id.Key.String(), "error", err)
		}
	})
}
