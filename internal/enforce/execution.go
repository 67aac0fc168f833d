package enforce

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/idemesh/idemesh/internal/keyrow"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/quorum"
	"github.com/idemesh/idemesh/internal/tracing"
)

// An outcome that cannot be stored is tried again every retryPause, for retryFor.
const (
	retryPause = 250 * time.Millisecond
	retryFor   = 10 * time.Minute
)

// execution is a key that this process has claimed.
type execution struct {
	*Route
	id      keyrow.Execution
	claimed time.Time
	// hold is the key's grant, on a quorum route.
	hold *quorum.Hold

	// notRun and unanswered are what the handler says of itself.
	notRun, unanswered atomic.Bool
	timedOut           atomic.Bool
	// stopWatching ends the renewals and the timeout, and waits for them.
	stopWatching func()
}

type executionKey struct{}

// NotRun says that the request whose handler was given ctx had no effect, so
// that its key is released whatever the answer.
func NotRun(ctx context.Context) {
	if x, ok := ctx.Value(executionKey{}).(*execution); ok {
		x.notRun.Store(true)
	}
}

// Unanswered says that the request whose handler was given ctx may or may not have had its effect.
func Unanswered(ctx context.Context) {
	if x, ok := ctx.Value(executionKey{}).(*execution); ok {
		x.unanswered.Store(true)
	}
}

// run calls the handler, stores the outcome, and only then answers.
func (x *execution) run(w http.ResponseWriter, r *http.Request, next http.Handler) outcome {
	// A client that leaves will be back for the answer.
	detached := context.WithoutCancel(r.Context())
	ctx, cancel := context.WithCancelCause(context.WithValue(detached, executionKey{}, x))
	defer cancel(nil)
	x.watch(detached, cancel)

	var result outcome
	rec := newRecorder(w, int(x.Config.Requests.MaxResponse))
	rec.onOverflow = func() {
		// The status is all that will be kept, and a slow reader must not put it in doubt.
		if x.judge(rec.status) == first {
			result = x.conclude(detached, rec)
			go x.interruptOnceAbandoned(ctx, r.Context(), cancel)
		}
	}
	defer func() {
		if result == "" {
			x.abandon(detached, recover())
		}
	}()
	narrowEncodings(r.Header)
	next.ServeHTTP(rec, r.WithContext(ctx))

	if rec.cutShort() {
		x.unanswered.Store(true)
	}
	silent := rec.status == 0
	if result == "" {
		result = x.conclude(detached, rec)
	}
	if silent && result == inDoubt {
		problem.Write(w, unknown().refusal)
	} else {
		rec.finish()
	}
	return result
}

// interruptOnceAbandoned times out a handler that goes on after its outcome was stored, once its client has left.
func (x *execution) interruptOnceAbandoned(handler, client context.Context, interrupt context.CancelCauseFunc) {
	select {
	case <-handler.Done():
		return
	case <-client.Done():
	}
	select {
	case <-handler.Done():
	case <-time.After(x.Timeout):
		interrupt(context.DeadlineExceeded)
	}
}

// judge says what an answer with this status, 0 if none was written, makes of the key.
func (x *execution) judge(status int) outcome {
	switch {
	case x.notRun.Load():
		return released
	case x.unanswered.Load():
		return inDoubt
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
		x.giveUp(ctx, keyrow.NoAnswer)
	default:
		answer := rec.answer(x.Config.Requests.ReplayHeader)
		x.settle(ctx, answer, func(ctx context.Context) (bool, error) { return x.rows.Save(ctx, x.id, answer) })
	}
	return result
}

// release frees the key of a request that surely did not run.
func (x *execution) release(ctx context.Context) {
	x.settle(ctx, keyrow.Response{}, func(ctx context.Context) (bool, error) {
		doubted, err := x.rows.Release(ctx, x.id)
		// The row goes first: its deletion would also end a next holder's failure that was waiting behind it.
		if err == nil || errors.Is(err, keyrow.ErrGone) {
			x.free(x.id.Key, x.hold)
		}
		return doubted, err
	})
}

// abandon follows a handler that did not return, and lets its panic go on.
func (x *execution) abandon(ctx context.Context, panicked any) {
	x.stopWatching()
	why := keyrow.Panicked
	if panicked == http.ErrAbortHandler { //nolint:errorlint // net/http compares it in the same way.
		why = keyrow.NoAnswer // A proxy's upstream broke off.
	}
	x.giveUp(ctx, why)
	if panicked != nil {
		panic(panicked)
	}
}

func (x *execution) giveUp(ctx context.Context, why keyrow.Doubt) {
	x.Logger.Warn("a request's outcome is unknown", "key", x.id.Key.String(), "reason", why)
	x.persist(ctx, func(ctx context.Context) error {
		if err := x.rows.GiveUp(ctx, x.id, why); !errors.Is(err, keyrow.ErrGone) {
			return err
		}
		return nil
	})
}

// settle writes a known outcome. If that comes too late, whoever looks into the doubt is told.
func (x *execution) settle(ctx context.Context, answer keyrow.Response, write func(context.Context) (doubted bool, err error)) {
	written := false
	x.persist(ctx, func(ctx context.Context) error {
		if !written {
			doubted, err := write(ctx)
			switch {
			case errors.Is(err, keyrow.ErrGone):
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
	try := func() error {
		ctx, cancel := query(ctx)
		defer cancel()
		ctx, span := x.Tracer.Start(ctx, "transaction.commit")
		err := write(ctx)
		tracing.End(span, err)
		return err
	}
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

// watch renews the lease while the handler runs, and interrupts it at the route's timeout.
func (x *execution) watch(ctx context.Context, interrupt context.CancelCauseFunc) {
	stop := make(chan struct{})
	var watcher sync.WaitGroup
	x.stopWatching = sync.OnceFunc(func() {
		close(stop)
		watcher.Wait()
	})
	watcher.Go(func() {
		renewals, timeout := time.Tick(max(x.Config.Lease/3, time.Millisecond)), time.After(x.Timeout)
		for {
			select {
			case <-stop:
				return
			case <-renewals:
				if !x.renew(ctx) {
					renewals = nil
				}
			case <-timeout:
				x.timedOut.Store(true)
				x.giveUp(ctx, keyrow.TimedOut)
				interrupt(context.DeadlineExceeded)
				return
			}
		}
	})
}

// renew reports whether the execution may still have its row.
func (x *execution) renew(ctx context.Context) bool {
	ctx, cancel := query(ctx)
	defer cancel()
	err := x.rows.Renew(ctx, x.id)
	if err != nil {
		x.Logger.Warn("cannot renew a running request's lease", "key", x.id.Key.String(), "error", err)
	}
	return !errors.Is(err, keyrow.ErrGone)
}
