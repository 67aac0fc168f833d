package agent

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/mesh/gossip"
)

func (a *agent) addGossip(context.Context) error {
	a.gossip = gossip.New(gossip.Options{Config: a.Config, Overrides: a.book, Report: a.gossipReport, Interval: time.Second, Logger: a.Logger})
	a.admin.Handle("GET /v1/mesh", admin.Serve(func(*http.Request) (gossip.View, error) { return a.gossip.View(), nil }))
	if a.Config.Local().Gossip == "" {
		return nil
	}
	a.tasks = append(a.tasks, a.gossip.Run)
	a.reporters = append(a.reporters, func(_ context.Context, status *Status) error {
		status.Mesh = new(a.gossip.View())
		return nil
	})
	for _, peer := range a.Config.Peers() {
		a.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "idemesh_gossip_alive", Help: "1 while gossip brings recent reports from the peer.", ConstLabels: prometheus.Labels{"peer": peer},
		}, func() float64 {
			if slices.ContainsFunc(a.gossip.View().Regions, func(r gossip.Region) bool { return r.Region == peer && r.Alive }) {
				return 1
			}
			return 0
		}))
	}
	return nil
}

func (a *agent) gossipReport() gossip.Report {
	report, lagging := gossip.Report{Version: a.Version, Peers: []gossip.Lag{}}, a.router.Lagging()
	for _, peer := range a.Config.Peers() {
		figure := gossip.Lag{Region: peer, Lagging: slices.Contains(lagging, peer)}
		if lag, known := a.replicator.Lag(peer); known {
			figure.LagSeconds = new(lag.Round(time.Millisecond).Seconds())
		}
		report.Peers = append(report.Peers, figure)
	}
	return report
}
