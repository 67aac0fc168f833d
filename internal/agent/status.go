package agent

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/mesh/gossip"
	"github.com/idemesh/idemesh/internal/ops/doctor"
	"github.com/idemesh/idemesh/internal/regionstatus"
)

// StatusPath is where an agent serves its Status.
const StatusPath = regionstatus.Path

// Status is what an agent reports of its region.
type Status = regionstatus.Region

// addStatus serves the region's state, and spreads it by gossip.
func (a *agent) addStatus() *regionstatus.Source {
	reports := &regionstatus.Source{Config: a.Config, Version: a.options.Version, Replicator: a.replicator, Overrides: a.book, Router: a.router}
	read := func(ctx context.Context) (*Status, error) {
		status, err := reports.Read(ctx, a.pool)
		status.Agent.StaleConfig = a.staleness()
		return status, err
	}
	a.admin.Handle("GET "+StatusPath, admin.Serve(func(r *http.Request) (*Status, error) { return read(r.Context()) }))
	doctor.AnswerPeers(a.node, a.Config, func(ctx context.Context) (*Status, error) {
		status, _ := read(ctx) // Doctor's own checks say what is wrong with the database.
		return status, nil
	})

	reports.Gossip = gossip.New(gossip.Options{Config: a.Config, Overrides: a.book, Report: reports.Brief, Interval: time.Second, Logger: a.Logger})
	a.admin.Handle("GET /v1/mesh", admin.Serve(func(*http.Request) (gossip.View, error) { return reports.Gossip.View(), nil }))
	if a.Config.Local().Gossip == "" {
		return reports
	}
	a.addLoop(reports.Gossip.Run)
	for _, peer := range a.Config.Peers() {
		a.addFlag("idemesh_gossip_alive", "1 while gossip brings recent reports from the peer.", prometheus.Labels{"peer": peer}, func() bool {
			return slices.ContainsFunc(reports.Gossip.View().Regions, func(r gossip.Region) bool { return r.Region == peer && r.Alive })
		})
	}
	return reports
}
