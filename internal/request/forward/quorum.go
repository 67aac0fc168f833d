package forward

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/requestkey"
	"github.com/idemesh/idemesh/routing"
)

// A request that waits for its key's holder looks again at intervals that grow from firstLook to lastLook.
const (
	firstLook = 5 * time.Millisecond
	lastLook  = 200 * time.Millisecond
)

// PlaceWith lets the router serve quorum routes with mode route. Call it before their first request.
func (rt *Router) PlaceWith(bidder *quorum.Bidder) { rt.bidder = bidder }

// choose is decide, except where the application keeps its table behind a quorum route.
// There every request goes to the one region that holds its key.
func (rt *Router) choose(ctx context.Context, key keytable.Key, from routing.Arrival, keys *requestkey.Reader) (routing.Decision, *problem.Problem) {
	ttl, placed := keys.Placed()
	// A drained region's database may be down. Its stand-in votes, and sends back the keys that it holds.
	standIn := rt.targets()[rt.Config.Region]
	if !placed || key == "" || from == routing.FromClient && rt.MayForward(ctx, standIn) {
		d := rt.decide(ctx, key, from, keys.Quorum())
		if d.Action == routing.Refuse {
			return d, refusalFor(d)
		}
		return d, nil
	}
	d, refusal := rt.place(ctx, key, cmp.Or(ttl, rt.Store.Table().Mapping.TTL, 24*time.Hour))
	if refusal != nil {
		d.Action = routing.Refuse
	}
	rt.metrics.decisions.WithLabelValues(string(d.Action), string(d.Reason)).Inc()
	return d, refusal
}

// place tries until the key has a region, or has been held without one for requests.wait.
func (rt *Router) place(ctx context.Context, key keytable.Key, ttl time.Duration) (routing.Decision, *problem.Problem) {
	waiting, cancel := context.WithTimeout(ctx, rt.Config.Requests.Wait)
	defer cancel()
	for pause := firstLook; ; pause = min(2*pause, lastLook) {
		d, refusal := rt.placeOnce(context.WithoutCancel(ctx), key, ttl)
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
	switch reason, err := rt.servedHere(ctx, key); {
	case err != nil:
		return d, rt.grantsUnavailable(key, err)
	case reason != "":
		d.Reason = reason
		return d, nil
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
	// The grant is not freed here if this fails. If the start committed after all, other
	// requests may be running under it, and if it did not, the agent frees it.
	switch err := hold.Start(ctx, nil); {
	case errors.Is(err, quorum.ErrAbandoned):
		d.Action = routing.Look
	case err != nil:
		return d, rt.grantsUnavailable(key, err)
	}
	return d, nil
}

// servedHere returns why this region serves key with no vote, or "".
func (rt *Router) servedHere(ctx context.Context, key keytable.Key) (routing.Reason, error) {
	ctx, cancel := context.WithTimeout(ctx, grantTimeout)
	defer cancel()
	if holds, err := rt.bidder.Serves(ctx, key); holds || err != nil {
		return routing.QuorumHolder, err
	}
	records, err := rt.Store.Fetch(ctx, key)
	if err != nil || summarize(records).State != routing.Completed {
		return "", err
	}
	return routing.CompletedHere, nil
}
