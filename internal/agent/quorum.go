package agent

import (
	"context"

	"github.com/idemesh/idemesh/internal/mesh/quorum"
)

// addQuorum votes even if the gateway has no quorum route: a peer or the
// middleware may have one.
func (a *agent) addQuorum(ctx context.Context) error {
	voter := quorum.NewVoter(quorum.Options{
		Region: a.Config.Region, Peers: a.Config.Peers(), Timeout: a.Config.Quorum.Timeout,
		Pool: a.pool, Node: a.node, Logger: a.Logger, Registerer: a.registry, Started: a.started,
	})
	doubts := quorum.Doubts{Store: a.store, Lease: a.Config.Lease, Logger: a.Logger}
	a.tasks = append(a.tasks,
		func(ctx context.Context) error { return voter.Run(ctx, a.replicator.Leading) },
		infallible(func(ctx context.Context) { doubts.Run(ctx, a.replicator.Leading) }),
		infallible(voter.CountWaiting))

	// Bids have connections of their own, so that they never queue behind background work. None opens until it is used.
	pool, err := a.connect(ctx)
	if err != nil {
		return err
	}
	bidder := a.router.NewBidder(pool)
	a.closers = append(a.closers, bidder.Close)
	a.router.PlaceWith(bidder)
	return nil
}
