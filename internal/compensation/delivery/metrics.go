package delivery

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/compensation"
)

var (
	depthMetric = prometheus.NewDesc("idemesh_compensations",
		"Compensations that are queued, held for a person, settling with the provider, or dead.", []string{"state"}, nil)
	tableMetric = prometheus.NewDesc("idemesh_table_compensations",
		"idemesh_compensations by table. A series that would be zero is absent.", []string{"table", "state"}, nil)
	oldestMetric = prometheus.NewDesc("idemesh_compensation_oldest_seconds",
		"The longest that a compensation has been in the state.", []string{"state"}, nil)
	overturnedMetric = prometheus.NewDesc("idemesh_compensations_overturned",
		"Compensations whose verdict changed after they were sent, and that nobody has looked at.", nil, nil)
)

// metrics answers from memory, so a scrape never waits for the database.
type metrics struct {
	// summary is nil while the database cannot be read: unknown is not zero.
	summary  atomic.Pointer[compensation.Summary]
	attempts *prometheus.CounterVec
	duration prometheus.Histogram
}

func newMetrics(registerer prometheus.Registerer) *metrics {
	m := &metrics{
		attempts: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "idemesh_webhook_attempts_total", Help: "Attempts to deliver a compensation by webhook."}, []string{"outcome"}),
		duration: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "idemesh_webhook_duration_seconds", Help: "How long those attempts took.",
			Buckets: prometheus.ExponentialBuckets(0.01, 2, 12)}),
	}
	m.attempts.WithLabelValues("delivered")
	m.attempts.WithLabelValues("failed")
	registerer.MustRegister(prometheus.CollectorFunc(m.collect), m.attempts, m.duration)
	return m
}

func (m *metrics) observe(r result, took time.Duration) {
	m.attempts.WithLabelValues(r.outcome()).Inc()
	m.duration.Observe(took.Seconds())
}

func (m *metrics) sample(ctx context.Context, queue *compensation.Queue) error {
	summary, err := queue.Summary(ctx)
	if err != nil {
		m.summary.Store(nil)
		return err
	}
	m.summary.Store(&summary)
	return nil
}

func (m *metrics) collect(out chan<- prometheus.Metric) {
	s := m.summary.Load()
	if s == nil {
		return
	}
	backlog := func(state compensation.State, b compensation.Backlog) {
		out <- prometheus.MustNewConstMetric(depthMetric, prometheus.GaugeValue, float64(b.Count), string(state))
		out <- prometheus.MustNewConstMetric(oldestMetric, prometheus.GaugeValue, b.OldestSeconds, string(state))
	}
	backlog(compensation.Queued, s.Queued)
	backlog(compensation.Held, s.Held)
	backlog(compensation.Settling, s.Settling)
	backlog(compensation.Dead, s.Dead)
	for _, part := range s.ByTable {
		out <- prometheus.MustNewConstMetric(tableMetric, prometheus.GaugeValue, float64(part.Count), part.Table, string(part.State))
	}
	out <- prometheus.MustNewConstMetric(overturnedMetric, prometheus.GaugeValue, float64(s.Overturned))
}
