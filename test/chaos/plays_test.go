package chaos

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

const day = 24 * time.Hour

// scene is one performance of a play, on keys that no other uses.
type scene struct {
	keys []string
	// apps are in a random order.
	apps   []*application
	ledger *ledger
	random *rand.Rand
}

// play is something that applications and their clients do.
type play struct {
	weight, mostKeys int
	perform          func(scene, context.Context)
}

var plays = []play{
	{26, 200, scene.payOnce},
	{4, 100, scene.failAndRetry},
	{4, 100, scene.payAndEdit},
	{4, 60, scene.deleteAndRerun},
	{2, 60, scene.reuseAfterExpiry},
	{2, 60, scene.reapUnderHandler},
	{8, 30, scene.race},
	{8, 30, scene.timeOutAndRetry},
	{6, 20, scene.takeOverOnRetry},
	{2, 20, scene.resumeInSteps},
	{1, 20, scene.findBusy},
	{3, 20, scene.acceptAndFinish},
	{8, 12, scene.workWhileJobsRecover},
	{4, 4, scene.retryThroughGateways},
	{3, 3, scene.timeOutAtGateways},
	{2, 3, scene.acceptThroughGateways},
}

func pickPlay(random *rand.Rand) play {
	total := 0
	for _, p := range plays {
		total += p.weight
	}
	at := random.IntN(total)
	return plays[slices.IndexFunc(plays, func(p play) bool {
		at -= p.weight
		return at < 0
	})]
}

func (s scene) anyApp() *application { return oneOf(s, s.apps...) }

func (s scene) oneIn(n int) bool { return s.random.IntN(n) == 0 }

func (s scene) upTo(longest time.Duration) time.Duration {
	return time.Duration(s.random.Int64N(int64(longest)))
}

// pause lets replication get ahead of the next step, or not.
func (s scene) pause() { time.Sleep(s.upTo(200 * time.Millisecond)) }

func oneOf[T any](s scene, choices ...T) T { return choices[s.random.IntN(len(choices))] }

func (s scene) payOnce(ctx context.Context) { s.apps[0].pay(ctx, s.keys, run{}, day) }

func (s scene) failAndRetry(ctx context.Context) {
	failed := s.apps[0].fail(ctx, s.apps[0].claim(ctx, s.keys, run{}, day))
	s.pause()
	s.anyApp().pay(ctx, failed, run{}, day)
}

func (s scene) payAndEdit(ctx context.Context) {
	paid := s.apps[0].pay(ctx, s.keys, run{}, day)
	s.pause()
	s.anyApp().edit(ctx, paid)
	s.anyApp().edit(ctx, paid)
}

func (s scene) deleteAndRerun(ctx context.Context) {
	paid := s.apps[0].pay(ctx, s.keys, run{}, day)
	s.pause()
	deleter, next := s.anyApp(), s.anyApp()
	if s.oneIn(2) {
		// Under heavy lag, only the first region can delete the rows and then rerun them knowingly.
		deleter, next = s.apps[0], s.apps[0]
	}
	known := next.results(ctx, paid)
	gone := deleter.forget(ctx, paid)
	if s.oneIn(4) {
		return
	}
	unknown := slices.DeleteFunc(slices.Clone(gone), func(key string) bool { return next == deleter || known[key] != "" })
	s.ledger.note(unknown, func(h *history) { h.unaware = true })
	s.pause()
	next.pay(ctx, gone, run{rerun: true}, day)
}

func (s scene) reuseAfterExpiry(ctx context.Context) {
	const ttl = 500 * time.Millisecond
	s.apps[0].pay(ctx, s.keys, run{}, ttl)
	s.ledger.note(s.keys, func(h *history) { h.firstUse = expired })
	time.Sleep(ttl)
	if s.oneIn(2) {
		s.anyApp().query(ctx, "DELETE FROM idempotency_keys t WHERE "+oursLocked+" AND t.expires_at < now() RETURNING key", s.keys)
	}
	s.anyApp().pay(ctx, s.keys, run{rerun: true}, day)
}

// reapUnderHandler has another region delete pending rows whose handler still runs.
func (s scene) reapUnderHandler(ctx context.Context) {
	runs := s.apps[0].start(ctx, s.keys, run{}, day)
	s.pause()
	s.apps[1].query(ctx, deleteInState, s.keys, "pending")
	s.pause()
	s.apps[0].complete(ctx, runs, ifUnfinished)
}

// race has two or three regions claim the keys at once. The last of them may
// send another request, give up, never end, or outlive its lease.
func (s scene) race(ctx context.Context) {
	racers := s.apps[:2]
	if s.oneIn(5) {
		racers = s.apps[:3]
	}
	how, twist := newCharge, s.random.IntN(16)
	if s.oneIn(8) {
		how = chargeByKey
	}
	var all sync.WaitGroup
	for i, app := range racers {
		own := s
		own.random = rand.New(rand.NewPCG(s.random.Uint64(), 0))
		if i < len(racers)-1 {
			all.Go(func() { own.runInRace(ctx, app, how, -1) })
		} else {
			all.Go(func() { own.runInRace(ctx, app, how, twist) })
		}
	}
	all.Wait()
	if s.oneIn(4) {
		s.anyApp().edit(ctx, s.keys)
	}
}

// The twists of a race. Any other number is none.
const (
	otherRequest = iota
	releases
	fails
	vanishes
	outlivesLease
)

func (s scene) runInRace(ctx context.Context, app *application, how provider, twist int) {
	like := run{}
	if twist == otherRequest {
		like.request = "other"
	}
	runs := app.claim(ctx, s.keys, like, day)
	s.pause()
	switch twist {
	case releases:
		app.release(ctx, runs)
		return
	case fails:
		app.fail(ctx, runs)
		return
	case outlivesLease:
		time.Sleep(lease + lease/4)
	}
	s.ledger.charge(runs, how)
	if twist != vanishes {
		app.complete(ctx, runs, oneOf(s, unguarded, ifUnfinished))
	}
}
