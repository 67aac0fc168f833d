package chaos

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"time"
)

// The plays here have a slow or dead first attempt, and a client or a job that does not wait for it.

// completeAfter has a handler store its results later, once its database answers. The function returned waits for that.
func completeAfter(ctx context.Context, work time.Duration, app *application, runs []*run, only guard) (wait func()) {
	var handler sync.WaitGroup
	handler.Go(func() {
		time.Sleep(work)
		for tries := 0; tries < 50 && app.pool.Ping(ctx) != nil; tries++ {
			time.Sleep(200 * time.Millisecond)
		}
		app.complete(ctx, runs, only)
	})
	return handler.Wait
}

// answerClient gives the client of each key the result of its retry's own run, or else the one that the region replays.
func (s scene) answerClient(ctx context.Context, app *application, runs []*run, only guard) {
	completed := app.complete(ctx, runs, only)
	answers := app.results(ctx, s.keys)
	for _, r := range runs {
		if slices.Contains(completed, r.key) {
			answers[r.key] = r.id
		}
	}
	for key, id := range answers {
		s.ledger.note([]string{key}, func(h *history) { h.held = id })
	}
}

// timeOutAndRetry has a client give up on one region and try another. The first attempt usually completes last.
func (s scene) timeOutAndRetry(ctx context.Context) {
	slow, retried := s.apps[0], s.apps[1]
	if s.oneIn(6) {
		// A still earlier attempt failed where the retry will go, which then runs in that row.
		retried.fail(ctx, retried.claim(ctx, s.keys, run{}, day))
	}
	defer completeAfter(ctx, s.upTo(700*time.Millisecond), slow, slow.start(ctx, s.keys, run{}, day), oneOf(s, unguarded, ifUnfinished))()
	s.pause()
	s.answerClient(ctx, retried, retried.start(ctx, s.keys, run{}, day), ifUnfinished)
}

// takeOverOnRetry is timeOutAndRetry in an application that takes over the unfinished row that a retry finds.
func (s scene) takeOverOnRetry(ctx context.Context) {
	how, only := byLockTime, oneOf(s, unguarded, ifUnfinished)
	if s.oneIn(2) {
		how, only = byOwner, oneOf(s, ifOwner, ifUnfinished)
	}
	first := s.apps[0].start(ctx, s.keys, run{}, day)
	if !s.oneIn(4) {
		defer completeAfter(ctx, s.upTo(oneOf(s, lease/2, lease/2, 2*lease)), s.apps[0], first, only)()
	}
	time.Sleep(s.upTo(lease / 2))
	retried := oneOf(s, s.apps[0], s.apps[1], s.apps[1], s.apps[1])
	runs := slices.Concat(retried.takeOver(ctx, s.keys, how, 0), retried.claim(ctx, s.keys, run{}, day))
	s.ledger.charge(runs, newCharge)
	time.Sleep(s.upTo(lease / 2))
	s.answerClient(ctx, retried, runs, only)
}

// resumeInSteps has a request die half way, and its retry go on from the step that it finds.
func (s scene) resumeInSteps(ctx context.Context) {
	first := s.apps[0].claim(ctx, s.keys, run{}, day)
	if s.oneIn(2) {
		s.ledger.charge(first, newCharge)
		s.apps[0].advance(ctx, first, "charged")
	}
	time.Sleep(s.upTo(lease + lease/2))
	retried := s.anyApp()
	runs := retried.takeOver(ctx, s.keys, oneOf(s, byNextStep, byLockTime), 0)
	s.ledger.charge(runs, earlierCharge)
	s.pause()
	retried.advance(ctx, runs, "notified")
	s.pause()
	s.answerClient(ctx, retried, runs, ifUnfinished)
}

// findBusy has a duplicate touch the row of a running handler, and answer 409.
func (s scene) findBusy(ctx context.Context) {
	defer completeAfter(ctx, s.upTo(400*time.Millisecond), s.apps[0], s.apps[0].start(ctx, s.keys, run{}, day), ifUnfinished)()
	s.pause()
	s.apps[1].touch(ctx, s.keys)
}

// workWhileJobsRecover has slow handlers, some of which die, whose rows the recovery jobs watch.
// Another region may get the same keys.
func (s scene) workWhileJobsRecover(ctx context.Context) { s.endSlowWork(ctx, s.startSlowWork(ctx)) }

func (s scene) startSlowWork(ctx context.Context) []*run {
	return s.apps[0].start(ctx, s.keys, run{recovery: oneOf(s, runAgain, askProvider)}, day)
}

func (s scene) endSlowWork(ctx context.Context, runs []*run) {
	if !s.oneIn(6) {
		defer completeAfter(ctx, s.upTo(lease), s.apps[0], runs, ifUnfinished)()
	}
	if s.oneIn(2) {
		s.pause()
		s.answerClient(ctx, s.apps[1], s.apps[1].start(ctx, s.keys, run{}, day), ifUnfinished)
	}
}

// acceptAndFinish has two regions answer 202. The provider reports on each payment later, to any region.
func (s scene) acceptAndFinish(ctx context.Context) {
	var payments [][]*run
	for _, app := range s.apps[:2] {
		runs := app.start(ctx, s.keys, run{accepted: true}, day)
		app.complete(ctx, runs, ifUnfinished)
		payments = append(payments, runs)
	}
	for i, runs := range payments {
		time.Sleep(s.upTo(oneOf(s, lease/10, lease)))
		oneOf(s, s.apps[i], s.anyApp()).finish(ctx, runs, s.providersWord())
	}
}

func (s scene) providersWord() int {
	return oneOf(s, http.StatusCreated, http.StatusCreated, http.StatusPaymentRequired)
}

// retryThroughGateways sends each key to one region and then, or at once, to another.
func (s scene) retryThroughGateways(ctx context.Context) {
	path := oneOf(s, routedPath, enforcedPath, quorumPath)
	var all sync.WaitGroup
	for _, key := range s.keys {
		atOnce := s.oneIn(3)
		all.Go(func() {
			if atOnce {
				all.Go(func() { s.apps[0].post(ctx, call{path: path, key: key}) })
			} else {
				s.apps[0].post(ctx, call{path: path, key: key})
			}
			s.apps[1].post(ctx, call{path: path, key: key})
		})
	}
	all.Wait()
}

// timeOutAtGateways has a client give up on a slow upstream, and retry in another region while that is busy.
func (s scene) timeOutAtGateways(ctx context.Context) {
	const timeout = 150 * time.Millisecond
	path := oneOf(s, routedPath, enforcedPath, quorumPath)
	var all sync.WaitGroup
	for _, key := range s.keys {
		all.Go(func() {
			short, cancel := context.WithTimeout(ctx, timeout)
			defer cancel()
			s.apps[0].post(short, call{path: path, key: key, work: 3 * timeout})
			for range 3 {
				if id := s.apps[1].post(ctx, call{path: path, key: key}); id != "" {
					s.ledger.note([]string{key}, func(h *history) { h.held = id })
					return
				}
				time.Sleep(2 * timeout)
			}
		})
	}
	all.Wait()
}

// acceptThroughGateways is acceptAndFinish with gateways that keep the rows.
func (s scene) acceptThroughGateways(ctx context.Context) {
	var all sync.WaitGroup
	for _, key := range s.keys {
		for _, app := range s.apps[:2] {
			all.Go(func() { app.post(ctx, call{path: enforcedPath, key: key, accept: true}) })
		}
	}
	all.Wait()
	time.Sleep(s.upTo(lease))
	var payments []*run
	s.ledger.note(s.keys, func(h *history) { payments = append(payments, h.runs...) })
	for _, r := range payments {
		app, status := s.anyApp(), s.providersWord()
		all.Go(func() { app.postFinal(ctx, r, status) })
	}
	all.Wait()
}
