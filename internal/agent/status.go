package agent

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/dashboard"
	"github.com/idemesh/idemesh/internal/mesh/gossip"
	"github.com/idemesh/idemesh/internal/ops/doctor"
	"github.com/idemesh/idemesh/internal/regionstatus"
)

// StatusPath is where an agent serves its Status.
const StatusPath = regionstatus.Path

// Status is what an agent reports of its region.
type Status = regionstatus.Region

func (a *agent) addStatus(context.Context) error {
	a.reports = &regionstatus.Source{Config: a.Config, Version: a.Version, Replicator: a.replicator, Overrides: a.book, Router: a.router}
	read := func(ctx context.Context) (*Status, error) {
		status, err := a.reports.Read(ctx, a.pool)
		status.Agent.StaleConfig = a.staleness()
		return status, err
	}
	a.admin.Handle("GET "+StatusPath, admin.Serve(func(r *http.Request) (*Status, error) { return read(r.Context()) }))
	doctor.AnswerPeers(a.node, a.Config, func(ctx context.Context) (*Status, error) {
		status, _ := read(ctx) // Doctor's own checks say what is wrong with the database.
		return status, nil
	})
	return nil
}

func (a *agent) addGossip(context.Context) error {
	a.reports.Gossip = gossip.New(gossip.Options{Config: a.Config, Overrides: a.book, Report: a.reports.Brief, Interval: time.Second, Logger: a.Logger})
	a.admin.Handle("GET /v1/mesh", admin.Serve(func(*http.Request) (gossip.View, error) { return a.reports.Gossip.View(), nil }))
	if a.Config.Local().Gossip == "" {
		return nil
	}
	a.tasks = append(a.tasks, infallible(a.reports.Gossip.Run))
	for _, peer := range a.Config.Peers() {
		a.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "idemesh_gossip_alive", Help: "1 while gossip brings recent reports from the peer.", ConstLabels: prometheus.Labels{"peer": peer},
		}, func() float64 {
			if slices.ContainsFunc(a.reports.Gossip.View().Regions, func(r gossip.Region) bool { return r.Region == peer && r.Alive }) {
				return 1
			}
			return 0
		}))
	}
	return nil
}

func (a *agent) addDashboard(ctx context.Context) error {
	// With a pool of its own, no search can keep a merge or a request waiting.
	pool, err := a.connect(ctx)
	if err != nil {
		return err
	}
	d := dashboard.New(dashboard.Options{Source: a.reports, Node: a.node, Pool: pool, Queue: compensation.NewQueue(pool), Keys: a.keyReader()})
	d.Mount(a.admin)
	a.tasks = append(a.tasks, d.Run)
	return nil
}
