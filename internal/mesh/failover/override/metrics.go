package override

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

var (
	countDesc = prometheus.NewDesc("idemesh_overrides", "Failover overrides in force.", nil, nil)
	ageDesc   = prometheus.NewDesc("idemesh_override_age_seconds", "Time since an override in force was set.", []string{"from", "to"}, nil)
)

// Describe implements prometheus.Collector.
func (b *Book) Describe(descs chan<- *prometheus.Desc) {
	descs <- countDesc
	descs <- ageDesc
}

// Collect implements prometheus.Collector.
func (b *Book) Collect(metrics chan<- prometheus.Metric) {
	inForce := b.State().InForce
	metrics <- prometheus.MustNewConstMetric(countDesc, prometheus.GaugeValue, float64(len(inForce)))
	for _, e := range inForce {
		metrics <- prometheus.MustNewConstMetric(ageDesc, prometheus.GaugeValue, max(time.Since(e.SetAt), 0).Seconds(), e.From, e.To)
	}
}
