package forward

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/idemesh/idemesh/routing"
)

type metrics struct {
	decisions, forwards, lookups *prometheus.CounterVec
	lookupSeconds                prometheus.Histogram
	ignored                      prometheus.Counter
}

func newMetrics(rt *Router) *metrics {
	auto := promauto.With(rt.Registerer)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return auto.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	m := &metrics{
		decisions: counter("idemesh_routing_decisions_total", "Routed requests, by what was decided and why.", "action", "reason"),
		forwards:  counter("idemesh_routing_forwards_total", "Requests forwarded to a peer.", "peer", "outcome"),
		lookups:   counter("idemesh_routing_lookups_total", "Lookups of a key in a region, this one included.", "peer", "outcome"),
		ignored:   counter("idemesh_routing_ignored_forwards_total", "Requests that claimed to be forwarded, without a valid signature or certificate.").WithLabelValues(),
		lookupSeconds: auto.NewHistogram(prometheus.HistogramOpts{
			Name: "idemesh_routing_lookup_seconds", Help: "Time taken by answered lookups.", Buckets: prometheus.ExponentialBuckets(0.001, 2, 12),
		}),
	}
	for action, reason := range map[routing.Action]routing.Reason{
		routing.Serve: routing.InSync, routing.Forward: routing.FoundAtPeer, routing.Refuse: routing.OriginUnreachable,
	} {
		m.decisions.WithLabelValues(string(action), string(reason))
	}
	for _, region := range rt.Config.Peers() {
		flag := func(name, help string, peers func() []string) {
			auto.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help, ConstLabels: prometheus.Labels{"peer": region}}, func() float64 {
				if slices.Contains(peers(), region) {
					return 1
				}
				return 0
			})
		}
		flag("idemesh_routing_peer_lagging", "1 while routing treats the peer as past the SLO.", rt.Lagging)
		flag("idemesh_routing_breaker_open", "1 while lookups at the peer fail and are skipped.", rt.silent)
		for _, outcome := range []string{"answered", "not_sent", "lost"} {
			m.forwards.WithLabelValues(region, outcome)
		}
		for _, outcome := range []string{"answered", "failed", "skipped"} {
			m.lookups.WithLabelValues(region, outcome)
		}
	}
	return m
}
