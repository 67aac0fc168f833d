package enforce

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/loop"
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
	// unadmitted is not recorded: the gate counts it, and a flood must not fill the log.
	unadmitted outcome = "unadmitted"
)

// An outcome that cannot be stored is tried again every retryPause, for retryFor.
const (
	retryPause = 250 * time.Millisecond
	retryFor   = 10 * time.Minute
)

// outcomeOf says what the answer so far makes of the key and, if that is in doubt, why.
func (x *execution) outcomeOf(rec *recorder) (outcome, claim.Doubt) {
	switch {
	case x.unknown.Load():
		return inDoubt, claim.NoAnswer // One step that did not run says nothing of another that may have.
	case x.notRun.Load():
		return released, ""
	case x.timedOut.Load() && (rec.status == 0 || rec.status >= 400):
		return inDoubt, claim.TimedOut // The failure may be only our own interruption.
	case rec.status == 0:
		return inDoubt, claim.NoAnswer // A framework may have taken the answer past us, and it may be a failure.
	case slices.Contains(x.settings.ReleaseOn, rec.status) || respells(x.address, rec.status, rec.final):
		return released, ""
	case rec.status == http.StatusRequestTimeout || rec.status == http.StatusGatewayTimeout:
		return inDoubt, claim.TimedOut // Timeout middleware answers so while the handler goes on.
	case rec.status == http.StatusBadGateway || rec.status == http.StatusServiceUnavailable:
		return inDoubt, claim.NoAnswer // So does http.TimeoutHandler, and a proxy whose upstream broke off.
	}
	return first, ""
}

func (x *execution) storeOutcome(ctx context.Context, rec *recorder) outcome {
	x.stopWatching()
	result, why := x.outcomeOf(rec)
	switch result {
	case released:
		x.store(ctx, claim.Response{}, x.unclaim)
	case inDoubt:
		x.storeInDoubt(ctx, why)
	default:
		answer := rec.answer(x.engine.stores)
		x.store(ctx, answer, func(ctx context.Context) (bool, error) { return x.engine.runs(x.id.Key).Save(ctx, x.id, answer) })
	}
	return result
}

// unclaim frees the key of a request that surely did not run.
func (x *execution) unclaim(ctx context.Context) (wasInDoubt bool, err error) {
	if x.hold != nil {
		return x.releaseGranted(ctx)
	}
	return x.engine.runs(x.id.Key).Release(ctx, x.id)
}

// storePanic follows a handler that did not return, and lets its panic go on.
func (x *execution) storePanic(ctx context.Context, panicked any) {
	x.stopWatching()
	why := claim.Panicked
	if panicked == http.ErrAbortHandler { //nolint:errorlint // net/http compares it in the same way.
		why = claim.NoAnswer // A proxy's upstream broke off.
	}
	x.storeInDoubt(ctx, why)
	if panicked != nil {
		panic(panicked)
	}
}

func (x *execution) storeInDoubt(ctx context.Context, why claim.Doubt) {
	x.engine.Logger.Warn("a request's outcome is unknown", "key", x.id.Key.String(), "reason", why)
	x.writeOrRetry(ctx, func(ctx context.Context) error {
		if err := x.engine.runs(x.id.Key).GiveUp(ctx, x.id, why); !errors.Is(err, claim.ErrGone) {
			return err
		}
		return nil
	})
}

// store writes a known outcome. If the key was already in doubt, it adds the outcome to that item.
func (x *execution) store(ctx context.Context, answer claim.Response, write func(context.Context) (wasInDoubt bool, err error)) {
	written, unsure := false, false
	x.writeOrRetry(ctx, func(ctx context.Context) error {
		if !written {
			wasInDoubt, err := write(ctx)
			switch {
			case errors.Is(err, claim.ErrGone) && unsure: // The try that was not heard has probably ended the claim.
			case errors.Is(err, claim.ErrGone):
				x.engine.Logger.Error("a request ended after it had lost its key; its outcome is not replayed", "key", x.id.Key.String(), "status", answer.Status)
			case err != nil:
				unsure = unsure || errors.Is(err, claim.ErrUnsure)
				return err
			default:
				x.engine.Metrics.pending.Observe(time.Since(x.claimed).Seconds())
				if !wasInDoubt {
					return nil
				}
			}
			written = true
		}
		return x.engine.rows(x.id.Key).ReportLate(ctx, x.id, answer)
	})
}

// writeOrRetry tries a write, and if that fails goes on trying after the client has
// been answered: a database that restarts must not put a known outcome in doubt.
func (x *execution) writeOrRetry(ctx context.Context, write func(context.Context) error) {
	try := func() error { return x.engine.traced(ctx, commitSpan, write) }
	err := try()
	if err == nil {
		x.engine.Serving.End(x.id)
		return
	}
	x.engine.Logger.Warn("cannot store a request's outcome yet", "key", x.id.Key.String(), "error", err)
	x.engine.background(func() {
		defer x.engine.Serving.End(x.id)
		for began := time.Now(); err != nil && time.Since(began) < retryFor && x.engine.life.Err() == nil; err = try() {
			loop.Sleep(x.engine.life, retryPause)
		}
		if err != nil {
			x.engine.Logger.Error("a request's outcome was never stored; its key will be in doubt", "key", x.id.Key.String(), "error", err)
		}
	})
}
