package admission

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// limit is a setting under `requests`, as metrics and logs name it.
type limit string

const (
	maxWaiting  limit = "max_waiting"
	maxMemory   limit = "max_memory"
	bodyTimeout limit = "body_timeout"
)

// warnEvery keeps a flood from becoming one of log lines.
const warnEvery = 10 * time.Second

type metrics struct {
	refusals        *prometheus.CounterVec
	waiting, memory *prometheus.Desc
}

func newMetrics() metrics {
	m := metrics{
		refusals: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "idempotency_refused_total", Help: "Requests that were refused at a limit, by its setting.",
		}, []string{"limit"}),
		waiting: prometheus.NewDesc("idempotency_waiting_requests", "Requests that wait for their turn.", nil, nil),
		memory:  prometheus.NewDesc("idempotency_held_bytes", "Memory that is counted against requests.max_memory.", nil, nil),
	}
	for _, setting := range []limit{maxWaiting, maxMemory, bodyTimeout} {
		m.refusals.WithLabelValues(string(setting))
	}
	return m
}

// refuse counts a refusal. It needs the gate's mutex.
func (t *Ticket) refuse(setting limit) {
	g := t.gate
	g.refusals.WithLabelValues(string(setting)).Inc()
	if time.Since(g.warned) > warnEvery {
		g.warned = time.Now()
		g.logger.Warn("refusing requests", "limit", "requests."+string(setting), "tenant", t.lane.Tenant, "scope", t.lane.Scope)
	}
}

// Describe implements prometheus.Collector.
func (g *Gate) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(g, out) }

// Collect implements prometheus.Collector.
func (g *Gate) Collect(out chan<- prometheus.Metric) {
	g.mu.Lock()
	used := g.used
	g.mu.Unlock()
	g.refusals.Collect(out)
	out <- prometheus.MustNewConstMetric(g.waiting, prometheus.GaugeValue, float64(used[waiting]))
	out <- prometheus.MustNewConstMetric(g.memory, prometheus.GaugeValue, float64(used[memory]+used[answers]))
}
