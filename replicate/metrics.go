package replicate

import (
	"cmp"
	"math"

	"github.com/prometheus/client_golang/prometheus"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, labels, nil)
}

var (
	lagMetric      = describe("idemesh_replication_lag_seconds", "Age of the newest marker applied from the peer; +Inf while unknown.", "peer")
	sloMetric      = describe("idemesh_lag_slo_seconds", "The configured lag_slo.")
	upMetric       = describe("idemesh_stream_up", "Whether the leading agent is streaming or copying from the peer.", "peer")
	appliedMetric  = describe("idemesh_applied_changes_total", "Changes merged from the peer.", "peer")
	resyncsMetric  = describe("idemesh_resyncs_total", "Resyncs from the peer that this agent has begun.", "peer")
	retainedMetric = describe("idemesh_retained_wal_bytes", "Log that this region's database keeps for the peer's slot.", "peer")
	standbyMetric  = describe("idemesh_standby_retained_wal_bytes", "The most log that a standby in the region's address keeps for a slot from its time as a primary.")
	limitMetric    = describe("idemesh_retained_wal_limit_bytes", "The configured replication.max_retained_wal; 0 is no limit.")
	setAsideMetric = describe("idemesh_set_aside_keys", "Keys that could not be stored and are being retried.")
	leaderMetric   = describe("idemesh_leader", "Whether this agent replicates and delivers for its region.")
	repairedMetric = describe("idemesh_repaired_keys_total", "Keys that background verification found different and merged.")
)

// collector answers from memory, so a scrape never waits for a database.
type collector struct{ *Replicator }

func (collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{
		lagMetric, sloMetric, upMetric, appliedMetric, resyncsMetric, retainedMetric, standbyMetric, limitMetric, setAsideMetric, leaderMetric, repairedMetric,
	} {
		out <- desc
	}
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	counter := func(desc *prometheus.Desc, value int64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labels...)
	}
	leading := c.Leading()
	gauge(leaderMetric, oneIf(leading))
	gauge(sloMetric, c.Config.LagSLO.Seconds())
	gauge(limitMetric, float64(c.Config.Replication.MaxRetainedWAL))
	counter(repairedMetric, c.repaired.Load())
	for _, l := range c.links {
		seconds := math.Inf(1)
		if lag, known := c.Lag(l.peer); known {
			seconds = lag.Seconds()
		}
		gauge(lagMetric, seconds, l.peer)
		counter(appliedMetric, l.applied.Load(), l.peer)
		counter(resyncsMetric, l.resyncs.Load(), l.peer)
		if state := l.progress().state; leading {
			gauge(upMetric, oneIf(state != Down && state != Connecting), l.peer)
		}
	}
	var onStandbys int64
	if found := c.standbySlots.Load(); found != nil {
		for _, left := range *found {
			onStandbys = max(onStandbys, left.RetainedBytes)
		}
	}
	gauge(standbyMetric, float64(onStandbys))
	if sample := c.sample.Load(); sample != nil {
		gauge(setAsideMetric, float64(sample.SetAside))
		for _, slot := range sample.Slots {
			gauge(retainedMetric, float64(slot.RetainedBytes), cmp.Or(slot.Region, slot.Name))
		}
	}
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
