package agent

import (
	"context"
	"net/http"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/gossip"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/replicate"
)

// StatusPath is where an agent serves its Status.
const StatusPath = "/v1/status"

// Status is a region's state, as `idemesh status --json` prints it.
type Status struct {
	Region string `json:"region"`
	// Agent is nil in a status that was read from the database alone.
	Agent         *Process `json:"agent"`
	LagSLOSeconds float64  `json:"lag_slo_seconds"`
	replicate.Status
	override.Listing
	// Routing is nil without an agent, and Mesh also without gossip.
	Routing       *forward.Status      `json:"routing"`
	Mesh          *gossip.View         `json:"mesh"`
	Quorum        quorum.Status        `json:"quorum"`
	Compensations compensation.Summary `json:"compensations"`
}

// Process describes the agent that gave a Status.
type Process struct {
	Version string `json:"version"`
	// Leading is false for an agent that stands by while another replicates.
	Leading bool `json:"leading"`
}

// ReadStatus returns what the region's database knows. It needs no agent.
func ReadStatus(ctx context.Context, pool *pgxpool.Pool, cfg *config.Config) (*Status, error) {
	if _, err := merge.NewReader(ctx, pool, cfg.Region); err != nil {
		return nil, err
	}
	status := &Status{Region: cfg.Region, LagSLOSeconds: cfg.LagSLO.Seconds()}
	var err error
	if status.Status, err = replicate.ReadStatus(ctx, pool, cfg.LagSLO); err != nil {
		return nil, err
	}
	if status.Listing, err = override.Read(ctx, pool); err != nil {
		return nil, err
	}
	if status.Compensations, err = compensation.NewQueue(pool).Summary(ctx); err != nil {
		return nil, err
	}
	if status.Quorum, err = quorum.ReadStatus(ctx, pool); err != nil {
		return nil, err
	}
	return status, nil
}

func (a *agent) status(ctx context.Context) (*Status, error) {
	status, err := ReadStatus(ctx, a.pool, a.Config)
	if err != nil {
		return nil, err
	}
	for _, report := range a.reporters {
		if err := report(ctx, status); err != nil {
			return nil, err
		}
	}
	return status, nil
}

func (a *agent) addStatus(context.Context) error {
	a.admin.Handle("GET "+StatusPath, admin.Serve(func(r *http.Request) (*Status, error) { return a.status(r.Context()) }))
	return nil
}
