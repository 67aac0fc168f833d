package forward

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/routing"
)

const (
	lookupCall = "routing/lookup"
	recordCall = "routing/record"

	badKey = "bad-key"

	lookupAttempts = 3
	failuresToOpen = 3
	probeEvery     = 250 * time.Millisecond
)

// AnswerPeers makes the router's node answer other regions' lookups.
func (rt *Router) AnswerPeers() {
	peer.Handle(rt.Node, lookupCall, func(ctx context.Context, _ string, key keytable.Key) (routing.LookupResult, error) {
		found, err := rt.lookHere(ctx, key)
		return found.shown, err
	})
	peer.Handle(rt.Node, recordCall, func(ctx context.Context, _ string, key keytable.Key) ([]ledger.Record, error) {
		records, err := rt.Store.Fetch(ctx, key)
		if err == nil && records[0].Ahead {
			records[0], err = rt.Store.Captured(ctx, key)
		}
		return records, err
	})
}

// finding is one region's answer to a lookup. Only this region's has tombstones.
type finding struct {
	shown      routing.LookupResult
	tombstones []crdt.Version
}

var unreachable = finding{shown: routing.LookupResult{Unreachable: true}}

func (rt *Router) lookHere(ctx context.Context, key keytable.Key) (finding, error) {
	records, err := rt.Store.Fetch(ctx, key)
	if errors.Is(err, keytable.ErrBadKey) {
		return finding{}, problem.New(http.StatusBadRequest, badKey, "%v", err)
	} else if err != nil {
		return finding{}, err
	}
	return finding{summarize(records[0]), tombstones(records[0])}, nil
}

// isBadKey reports whether a lookup was refused for its key, which shows that the region answers.
func isBadKey(err error) bool { return problem.From(err).Code == badKey }

// tombstones returns a key's deleted executions.
func tombstones(record ledger.Record) []crdt.Version {
	return slices.DeleteFunc(slices.Clone(record.Hidden), func(v crdt.Version) bool { return !v.Deleted || v.Replay })
}

// ignoreDeleted forgets the rows that a peer shows only because it has not yet heard of their deletion.
// A completion outlives the deletion of its pending row, and so does any later change of state.
func ignoreDeleted(results map[string]routing.LookupResult, tombstones []crdt.Version) {
	for region, seen := range results {
		if slices.ContainsFunc(tombstones, func(v crdt.Version) bool {
			return v.Origin == seen.Origin && v.Born == seen.Born && v.Stamp >= seen.Stamp && (v.State == crdt.Completed || seen.State != routing.Completed)
		}) {
			results[region] = routing.LookupResult{}
		}
	}
}

func summarize(record ledger.Record) routing.LookupResult {
	shown := record.Shown
	if shown == nil || shown.Expiry <= time.Now().UnixMicro() {
		return routing.LookupResult{}
	}
	seen := routing.LookupResult{State: routing.Pending, Origin: shown.Origin, Born: shown.Born, Stamp: shown.Stamp}
	switch shown.State {
	case crdt.Completed:
		seen.State = routing.Completed
	case crdt.Failed:
		seen.State = routing.Failed
	}
	return seen
}

// look asks all regions at once, and returns when each has answered or one has completed the key.
// If this region is among them, it also returns its tombstones.
func (rt *Router) look(ctx context.Context, key keytable.Key, regions []string, results map[string]routing.LookupResult) (deleted []crdt.Version) {
	type answer struct {
		region string
		found  finding
	}
	// Neither a client that leaves nor an early return may look like a peer's failure.
	ctx = context.WithoutCancel(ctx)
	answers := make(chan answer, len(regions))
	for _, region := range regions {
		go func() { answers <- answer{region, rt.lookAt(ctx, key, region)} }()
	}
	for range regions {
		a := <-answers
		results[a.region], deleted = a.found.shown, append(deleted, a.found.tombstones...)
		if a.found.shown.State == routing.Completed {
			break
		}
	}
	return deleted
}

func (rt *Router) lookAt(ctx context.Context, key keytable.Key, region string) finding {
	b := rt.breakers[region]
	if b.open() {
		rt.metrics.lookups.WithLabelValues(region, "skipped").Inc()
		return unreachable
	}
	start := time.Now()
	found, err := rt.ask(ctx, key, region)
	if err != nil {
		rt.metrics.lookups.WithLabelValues(region, "failed").Inc()
		// One client's key must not open the breaker for all.
		if !isBadKey(err) && b.fail(key) {
			rt.Logger.Warn("a region does not answer lookups; requests no longer wait for it", "peer", region, "error", err)
		}
		return unreachable
	}
	b.succeed()
	rt.metrics.lookups.WithLabelValues(region, "answered").Inc()
	rt.metrics.lookupSeconds.Observe(time.Since(start).Seconds())
	return found
}

// ask tries again while there is time. Otherwise one broken connection could run a key twice.
func (rt *Router) ask(ctx context.Context, key keytable.Key, region string) (finding, error) {
	ctx, cancel := context.WithTimeout(ctx, rt.Config.Routing.LookupTimeout)
	defer cancel()
	for attempt := 1; ; attempt++ {
		found, err := rt.askOnce(ctx, key, region)
		if err == nil || attempt == lookupAttempts || ctx.Err() != nil || isBadKey(err) {
			return found, err
		}
	}
}

func (rt *Router) askOnce(ctx context.Context, key keytable.Key, region string) (finding, error) {
	if region == rt.Config.Region {
		return rt.lookHere(ctx, key)
	}
	shown, err := peer.Call[routing.LookupResult](ctx, rt.Node, region, lookupCall, key)
	return finding{shown: shown}, err
}

// breaker spares requests the wait for a region that keeps failing. It is
// probed in the background, so that no request ever pays for finding out.
type breaker struct {
	failures atomic.Int64
	// probe is a key whose lookup failed.
	probe atomic.Pointer[keytable.Key]
}

func (b *breaker) open() bool { return b.failures.Load() >= failuresToOpen }
func (b *breaker) succeed()   { b.failures.Store(0) }

// fail reports whether this failure opened the breaker.
func (b *breaker) fail(key keytable.Key) bool {
	b.probe.Store(&key)
	return b.failures.Add(1) == failuresToOpen
}

func (rt *Router) probeWhileOpen(ctx context.Context, region string) {
	b := rt.breakers[region]
	loop.Tick(ctx, probeEvery, func() {
		if !b.open() {
			return
		}
		if _, err := rt.ask(ctx, *b.probe.Load(), region); err == nil || isBadKey(err) {
			b.succeed()
			rt.Logger.Info("a region answers lookups again", "peer", region)
		}
	})
}
