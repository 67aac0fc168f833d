package agent

import (
	"context"

	"github.com/idemesh/idemesh/internal/mesh/quorum"
)

// addQuorum votes even if the gateway has no quorum route: a peer or the
// middleware may have one.
func (a *agent) addQuorum(context.Context) error {
	voter := quorum.NewVoter(quorum.Options{
		Region: a.Config.Region, Peers: a.Config.Peers(), Timeout: a.Config.Quorum.Timeout,
		Pool: a.pool, Node: a.node, Logger: a.Logger, Registerer: a.registry,
	})
	a.tasks = append(a.tasks, func(ctx context.Context) error { return voter.Run(ctx, a.replicator.Leading) })
	return nil
}
