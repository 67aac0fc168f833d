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
	a.reports.Gossip = gossip.New(gossip.Options{Config: a.Config, Overrides: a.book, Report: a.reports.Brief, Interval: time.Second, Logger: a.Logger})
	a.admin.Handle("GET /v1/mesh", admin.Serve(func(*http.Request) (gossip.View, error) { return a.reports.Gossip.View(), nil }))
	if a.Config.Local().Gossip == "" {
		return nil
	}
	a.tasks = append(a.tasks, a.reports.Gossip.Run)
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
