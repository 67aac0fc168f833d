package forward

import (
	"context"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
	"github.com/idemesh/idemesh/internal/problem"
)

// This file has what quorum routes of both modes do with a vote that they did not win.

// grantTimeout bounds the queries of one step of a request on a quorum route.
const grantTimeout = 6 * time.Second

// ErrRowLost answers for a key that may have run and left no row.
var ErrRowLost = problem.New(http.StatusInternalServerError, "in-doubt",
	"A request with this key may have run, and its record is lost, so whether it took effect is unknown. It will not be run again. Find out what became of it before using a new key.")

// NewBidder returns a bidder that casts this region's vote through pool. It must be closed.
func (rt *Router) NewBidder(pool *pgxpool.Pool) *quorum.Bidder {
	return quorum.NewBidder(quorum.Options{
		Region: rt.Config.Region, Peers: rt.Config.Peers(), Timeout: rt.Config.Quorum.Timeout,
		Pool: pool, Node: rt.Node, Logger: rt.Logger, Registerer: rt.Registerer,
	})
}

// NoMajority logs why a bid failed, and returns the answer.
func (rt *Router) NoMajority(key keytable.Key, err error) *problem.Problem {
	rt.Logger.Warn("refused a key on a quorum route", "key", key.String(), "error", err)
	return problem.New(http.StatusServiceUnavailable, "no-majority",
		"Too few regions can be reached to make sure that this key runs only once. This request did not run. Retry with the same key.").RetryAfter(time.Second)
}

// HeldBy answers a request that has waited in vain for its key's holder.
func (rt *Router) HeldBy(region string) *problem.Problem {
	return problem.New(rt.Config.Requests.InFlightStatus, "in-flight", "This key is held by a request in region %s. Retry with the same key.", region).RetryAfter(time.Second)
}

// CheckHolder is for a request that cannot be forwarded to its key's holder. It brings the holder's row
// here, if there is one, and returns nil if the request should look again. claimed is true in mode enforce.
func (rt *Router) CheckHolder(ctx context.Context, key keytable.Key, holder protocol.Grant, claimed bool) *problem.Problem {
	if _, known := rt.Config.Regions[holder.Region]; known && holder.Region != rt.Config.Region {
		reached, refusal := rt.Gather(ctx, key, []string{holder.Region})
		if refusal == nil && !reached {
			refusal = problem.New(http.StatusServiceUnavailable, "region-unreachable",
				"This key is held by region %s, which cannot be reached. This request did not run. Retry with the same key.", holder.Region).RetryAfter(time.Second)
		}
		return refusal
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), grantTimeout+4*rt.Config.Routing.LookupTimeout)
	defer cancel()
	doubts := quorum.Doubts{Store: rt.Store, Lease: rt.Config.Lease, Logger: rt.Logger}
	inDoubt, err := doubts.Examine(ctx, quorum.Inquiry{Key: key, Holder: holder, Claimed: claimed, Gather: func() {
		// If a peer's row arrives only later, the item is withdrawn then.
		_, _ = rt.Gather(ctx, key, rt.Config.Peers())
	}})
	switch {
	case err != nil:
		return rt.grantsUnavailable(key, err)
	case inDoubt:
		return ErrRowLost
	}
	return nil
}

func (rt *Router) grantsUnavailable(key keytable.Key, err error) *problem.Problem {
	rt.Logger.Error("cannot check a key", "key", key.String(), "error", err)
	return ErrDatabaseUnavailable
}
