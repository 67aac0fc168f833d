// Package regionstatus describes a region's state. `idemesh status`, gossip and the dashboard all show this one report.
package regionstatus

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/gossip"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/request/forward"
)

// Path is where an agent serves its Region.
const Path = "/v1/status"

// Region is a region's state, as `idemesh status --json` prints it.
type Region struct {
	Region string `json:"region"`
	// Agent is nil in a report that was read from the database alone.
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

// Process describes the agent that gave a report.
type Process struct {
	Version string `json:"version"`
	// Leading is false for an agent that stands by while another replicates.
	Leading bool `json:"leading"`
	// StaleConfig says how the agent's file differs from what it runs, if it does.
	StaleConfig string `json:"stale_config,omitempty"`
}

// Read returns what the region's database knows. It needs no agent.
func Read(ctx context.Context, pool *pgxpool.Pool, cfg *config.Config) (r *Region, err error) {
	if _, err := ledger.OpenStore(ctx, pool, ledger.StoreOptions{Region: cfg.Region}); err != nil {
		return nil, err
	}
	r = &Region{Region: cfg.Region, LagSLOSeconds: cfg.LagSLO.Seconds()}
	if r.Status, err = replicate.ReadStatus(ctx, pool, cfg.LagSLO); err != nil {
		return nil, err
	}
	if r.Listing, err = override.Read(ctx, pool); err != nil {
		return nil, err
	}
	if r.Compensations, err = compensation.NewQueue(pool).Summary(ctx); err != nil {
		return nil, err
	}
	r.Quorum, err = quorum.ReadStatus(ctx, pool)
	return r, err
}

// Source is the parts of a running agent that know more than its database.
type Source struct {
	Config     *config.Config
	Version    string
	Replicator *replicate.Replicator
	Overrides  *override.Book
	Router     *forward.Router
	Gossip     *gossip.Gossip
}

// Read returns the whole report. With an error it returns the part that needs no database.
func (s *Source) Read(ctx context.Context, pool *pgxpool.Pool) (*Region, error) {
	r, err := Read(ctx, pool, s.Config)
	if err != nil {
		r = &Region{Region: s.Config.Region, LagSLOSeconds: s.Config.LagSLO.Seconds()}
	}
	s.Replicator.Complete(&r.Status)
	r.Agent = &Process{Version: s.Version, Leading: s.Replicator.Leading()}
	r.Routing, r.Listing = new(s.Router.Status()), s.Overrides.State().Listing
	if s.Config.Local().Gossip != "" {
		r.Mesh = new(s.Gossip.View())
	}
	return r, err
}

// Brief is the part that gossip spreads. It does no I/O.
func (s *Source) Brief() gossip.Report {
	brief, lagging := gossip.Report{Version: s.Version, Peers: []gossip.Lag{}}, s.Router.Lagging()
	for _, peer := range s.Config.Peers() {
		figure := gossip.Lag{Region: peer, Lagging: slices.Contains(lagging, peer)}
		if lag, known := s.Replicator.Lag(peer); known {
			figure.LagSeconds = new(lag.Round(time.Millisecond).Seconds())
		}
		brief.Peers = append(brief.Peers, figure)
	}
	return brief
}
