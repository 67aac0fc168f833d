package enforce

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/tracing"
)

func (e *Engine) newBidder() *quorum.Bidder {
	return quorum.NewBidder(quorum.Options{
		Region: e.Config.Region, Peers: e.Config.Peers(), Timeout: e.Config.Quorum.Timeout,
		Pool: e.pool, Node: e.Router.Node, Logger: e.Logger, Registerer: e.Router.Registerer,
	})
}

// claimGranted is claim for a quorum route. The grant comes first, so that a
// loser never writes a row, which would replicate as a rival.
func (rt *Route) claimGranted(ctx context.Context, key keytable.Key, payload string, ended *claim.Row) (admission, error) {
	_, span := rt.engine.Tracer.Start(ctx, "quorum.acquire")
	hold, err := rt.engine.bidder.Acquire(key, rt.settings.TTL)
	if held, lost := errors.AsType[*quorum.HeldError](err); lost {
		span.End()
		return rt.engine.followHolder(ctx, key, held.Region), nil
	}
	tracing.End(span, err)
	if err != nil {
		rt.engine.Logger.Warn("refused a new key on a quorum route", "key", key.String(), "error", err)
		return admission{outcome: unavailable, refusal: problem.New(http.StatusServiceUnavailable, "no-majority",
			"Too few regions can be reached to make sure that this key is new. This request did not run. Retry with the same key.").RetryAfter(time.Second)}, nil
	}
	a, err := rt.claim(ctx, key, payload, ended)
	if err != nil {
		rt.engine.free(key, hold)
		return a, err
	}
	a.execution.hold = hold
	return a, nil
}

// followHolder sends a loser to the holder's region or, where it may not go,
// brings the key here and has it wait like any duplicate.
func (e *Engine) followHolder(ctx context.Context, key keytable.Key, holder string) admission {
	_, known := e.Config.Regions[holder]
	switch {
	case e.Router.MayForward(ctx, holder):
		return admission{outcome: forwarded, holder: holder}
	case known && holder != e.Config.Region:
		reached, refusal := e.Router.Gather(ctx, key, []string{holder})
		if refusal == nil && !reached {
			refusal = problem.New(http.StatusServiceUnavailable, "region-unreachable",
				"This key is held by region %s, which cannot be reached. This request did not run. Retry with the same key.", holder).RetryAfter(time.Second)
		}
		if refusal != nil {
			return admission{outcome: unavailable, refusal: refusal}
		}
	}
	return admission{outcome: inFlight, refusal: problem.New(e.Config.Requests.InFlightStatus, CodeInFlight,
		"This key is held by a request in region %s. Retry with the same key. If that request was lost, an operator must release the key.", holder).RetryAfter(time.Second)}
}

// free gives up the grant of a request that surely did not run. hold is nil on a local route.
func (e *Engine) free(key keytable.Key, hold *quorum.Hold) {
	if hold == nil {
		return
	}
	if err := hold.Release(); err != nil {
		e.Logger.Warn("a key's grant is not yet freed in every region", "key", key.String(), "error", err)
	}
}
