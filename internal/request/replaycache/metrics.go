package replaycache

import (
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// The results of a lookup.
const (
	hit         = "hit"
	miss        = "miss"
	unavailable = "unavailable"
)

// Metrics exist whether or not there is a cache.
type Metrics struct {
	lookups   *prometheus.CounterVec
	hits, all atomic.Int64
}

// NewMetrics registers them.
func NewMetrics(registerer prometheus.Registerer) *Metrics {
	factory := promauto.With(registerer)
	m := &Metrics{lookups: factory.NewCounterVec(prometheus.CounterOpts{
		Name: "idempotency_cache_lookups_total", Help: "Lookups in the replay cache, by result.",
	}, []string{"result"})}
	for _, result := range []string{hit, miss, unavailable} {
		m.lookups.WithLabelValues(result)
	}
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "idempotency_cache_hit_ratio", Help: "The share of lookups in the replay cache that hit, since the process started.",
	}, func() float64 { return float64(m.hits.Load()) / float64(max(m.all.Load(), 1)) })
	return m
}

func (m *Metrics) count(result string) {
	m.lookups.WithLabelValues(result).Inc()
	m.all.Add(1)
	if result == hit {
		m.hits.Add(1)
	}
}
