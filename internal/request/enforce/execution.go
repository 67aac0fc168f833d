package enforce

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/admission"
)

// execution is a key that this process has claimed.
type execution struct {
	engine   *Engine
	settings *config.Enforcement
	id       claim.Execution
	claimed  time.Time
	// address is the request's, before the handler could change it.
	address *url.URL
	// hold is the key's grant, on a quorum route.
	hold *quorum.Hold

	// notRun and unknown are set by MarkNotRun and MarkInDoubt.
	notRun, unknown, timedOut atomic.Bool
	// stopWatching ends the renewals and the timeout, and waits for them.
	stopWatching func()
}

type executionKey struct{}

// MarkNotRun says that the request whose handler was given ctx had no effect, so
// that its key is released whatever the answer, unless MarkInDoubt is called too.
func MarkNotRun(ctx context.Context) {
	if x, ok := ctx.Value(executionKey{}).(*execution); ok {
		x.notRun.Store(true)
	}
}

// MarkInDoubt says that the request whose handler was given ctx may or may not have had its effect.
func MarkInDoubt(ctx context.Context) {
	if x, ok := ctx.Value(executionKey{}).(*execution); ok {
		x.unknown.Store(true)
	}
}

// run calls the handler, stores the outcome, and only then answers.
func (x *execution) run(w http.ResponseWriter, r *http.Request, next http.Handler) outcome {
	// A client that leaves will be back for the answer.
	detached := context.WithoutCancel(r.Context())
	ctx, cancel := context.WithCancelCause(context.WithValue(detached, executionKey{}, x))
	defer cancel(nil)
	x.address = new(*r.URL)
	x.watch(detached, cancel)

	var result outcome
	rec := newRecorder(w, int(x.engine.Config.Requests.MaxResponse), admission.Of(ctx), time.Now().Add(x.settings.Timeout))
	rec.onOverflow = func() {
		// The status is all that will be kept, and a slow reader must not put it in doubt.
		if known, _ := x.outcomeOf(rec); known == first {
			result = x.storeOutcome(detached, rec)
			go x.interruptOnceAbandoned(ctx, r.Context(), cancel)
		}
	}
	defer func() {
		if result == "" {
			x.storePanic(detached, recover())
		}
	}()
	narrowEncodings(r.Header)
	next.ServeHTTP(rec, r.WithContext(ctx))

	if rec.cutShort() && !x.notRun.Load() {
		x.unknown.Store(true)
	}
	if result == "" {
		result = x.storeOutcome(detached, rec)
	}
	if rec.status == 0 {
		x.answerForHandler(w, result)
	} else {
		rec.finish()
	}
	return result
}

// answerForHandler keeps net/http from sending 200 for a handler that wrote nothing.
func (x *execution) answerForHandler(w http.ResponseWriter, result outcome) {
	if !x.timedOut.Load() && !x.unknown.Load() && !x.notRun.Load() {
		x.engine.Logger.Error("a handler wrote no answer to the ResponseWriter that it was given; call WriteHeader, and under gin or echo follow the manual's recipe", "key", x.id.Key.String())
	}
	// Gin's writer can tell that the handler has answered through it, past the recorder.
	if outer, ok := w.(interface{ Written() bool }); ok && outer.Written() {
		return
	}
	refusal := outcomeUnknown().refusal
	if result == released {
		refusal = problem.New(http.StatusInternalServerError, "not-run", "The request did not run. Retry with the same key.")
	}
	problem.Write(w, refusal)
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
	case <-time.After(x.settings.Timeout):
		interrupt(context.DeadlineExceeded)
	}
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
		renewals, timeout := time.Tick(max(x.engine.Config.Lease/3, time.Millisecond)), time.After(x.settings.Timeout)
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
				x.storeInDoubt(ctx, claim.TimedOut)
				interrupt(context.DeadlineExceeded)
				return
			}
		}
	})
}

// renew reports whether the execution may still have its row.
func (x *execution) renew(ctx context.Context) bool {
	ctx, cancel := queryContext(ctx)
	defer cancel()
	err := db.Patiently(ctx, func() error { return x.engine.runs(x.id.Key).Renew(ctx, x.id) })
	if err != nil {
		x.engine.Logger.Warn("cannot renew a running request's lease", "key", x.id.Key.String(), "error", err)
	}
	return !errors.Is(err, claim.ErrGone)
}
