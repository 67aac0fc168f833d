package forward

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/loop/batch"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/admission"
	"github.com/idemesh/idemesh/routing"
)

// A request that waits for its key's holder looks again at intervals that grow from firstLook to lastLook.
const (
	firstLook = 5 * time.Millisecond
	lastLook  = 200 * time.Millisecond
)

// PlaceWith lets the router serve quorum routes with mode route. Call it before their first request.
func (rt *Router) PlaceWith(bidder *quorum.Bidder) {
	rt.bidder = bidder
	rt.rows = &batch.Queue[keytable.Key, ledger.Record]{
		Do: func(ctx context.Context, keys []keytable.Key) ([]ledger.Record, error) {
			return rt.Store.Fetch(ctx, keys...)
		},
		Timeout: grantTimeout, MaxDelay: 50 * time.Millisecond, MaxRunning: 4,
	}
}

// place tries until the key has a region, or has been held without one for requests.wait.
func (rt *Router) place(ctx context.Context, key keytable.Key, ttl time.Duration) (routing.Decision, *problem.Problem) {
	// A drained region's database may be down. Its stand-in votes, and sends back the keys that it holds.
	if target := rt.targets()[rt.Config.Region]; rt.MayForward(ctx, target) {
		return routing.Decision{Action: routing.Forward, Reason: routing.Override, Region: target}, nil
	}
	waiting, cancel := context.WithTimeout(ctx, rt.Config.Requests.Wait)
	defer cancel()
	for pause := firstLook; ; pause = min(2*pause, lastLook) {
		d, refusal := overloaded, admission.ErrOverloaded
		admission.Of(ctx).Turn(ctx, func() { d, refusal = rt.placeOnce(context.WithoutCancel(ctx), key, ttl) })
		if d.Action != routing.Look || refusal != nil {
			return d, refusal
		}
		// The first look may have brought the row, so there is always a second.
		if !loop.Sleep(waiting, pause) && pause != firstLook {
			return d, rt.HeldBy(d.Region)
		}
	}
}

// placeOnce returns Look while the key is held by a bid that has not started.
func (rt *Router) placeOnce(ctx context.Context, key keytable.Key, ttl time.Duration) (routing.Decision, *problem.Problem) {
	d := routing.Decision{Action: routing.Serve, Reason: routing.QuorumVote, Region: rt.Config.Region}
	if reason, refusal := rt.servedHere(ctx, key, ttl); reason != "" || refusal != nil {
		d.Reason = cmp.Or(reason, d.Reason)
		return d, refusal
	}
	// The voters may have let a grant expire whose row has yet to arrive here. Whoever did so has the row.
	if rt.lagsBy(ttl / 2) {
		results := map[string]routing.LookupResult{}
		rt.look(ctx, key, rt.Config.Peers(), results)
		for region, seen := range results {
			// A merge needs capture in both regions, and a forward in neither.
			if seen.State != routing.Absent && seen.Origin == region && rt.MayForward(ctx, region) {
				return routing.Decision{Action: routing.Forward, Reason: routing.FoundAtPeer, Region: region}, nil
			}
		}
		if _, refusal := rt.bringAll(ctx, key, results); refusal != nil {
			return d, refusal
		}
	}
	hold, err := rt.bidder.Acquire(key, ttl)
	if held, lost := errors.AsType[*quorum.HeldError](err); lost {
		d = routing.Decision{Action: routing.Forward, Reason: routing.QuorumHolder, Region: held.Region}
		// Unlike other forwards, this one may go to a drained region and follow another: only the holder can serve it.
		if how, _ := ctx.Value(arrivedKey{}).(arrived); rt.proxies[held.Region] != nil && len(how.hops) < maxUnverifiedHops {
			return d, nil
		}
		d.Action = routing.Look
		return d, rt.CheckHolder(ctx, key, held.Grant, false)
	}
	if err != nil {
		return d, rt.NoMajority(key, err)
	}
	ctx, cancel := context.WithTimeout(ctx, grantTimeout)
	defer cancel()
	switch err := hold.Start(ctx, nil); {
	case errors.Is(err, quorum.ErrAbandoned):
		// After a promotion only this request knows that the bid never started. If this fails, the key stays held, which is safe.
		_ = hold.Release()
		d.Action = routing.Look
	case err != nil:
		// The grant stays. If the start committed after all, other requests may be running under it. If not, the agent frees it.
		return d, rt.grantsUnavailable(key, err)
	}
	return d, nil
}

// servedHere returns why this region serves key with no new bid, or "".
func (rt *Router) servedHere(ctx context.Context, key keytable.Key, ttl time.Duration) (routing.Reason, *problem.Problem) {
	ctx, cancel := context.WithTimeout(ctx, grantTimeout)
	defer cancel()
	tenure, err := rt.bidder.Tenure(ctx, key)
	if err != nil {
		return "", rt.grantsUnavailable(key, err)
	}
	if tenure != nil && tenure.Fresh() {
		return routing.QuorumHolder, nil
	}
	record, err := rt.rows.Submit(ctx, key)
	records := []ledger.Record{record}
	if keytable.SQLState(err) != "" || errors.Is(err, keytable.ErrBadKey) {
		records, err = rt.Store.Fetch(ctx, key) // The table may have refused another request's key.
	}
	switch {
	case err != nil:
		return "", rt.grantsUnavailable(key, err)
	case summarize(records[0]).State == routing.Completed && rt.Store.Table(key.Label()).Succeeded(records[0].Shown):
		return routing.CompletedHere, nil
	case tenure == nil:
		return "", nil
	}
	switch held, err := tenure.Renew(ttl); {
	case err != nil:
		return "", rt.NoMajority(key, err)
	case held:
		return routing.QuorumHolder, nil
	}
	return "", nil
}
