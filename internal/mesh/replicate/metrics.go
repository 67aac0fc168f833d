package replicate

import (
	"cmp"
	"math"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/mesh/feed"
)

// counters count what the ledger's commits bring.
type counters struct {
	conflicts *prometheus.CounterVec
	newKeys   prometheus.Counter
}

func newCounters(registerer prometheus.Registerer) counters {
	metrics := promauto.With(registerer)
	c := counters{
		conflicts: metrics.NewCounterVec(prometheus.CounterOpts{Name: "idemesh_conflicts_total", Help: "Conflicts that this agent has recorded."}, []string{"kind"}),
		newKeys:   metrics.NewCounter(prometheus.CounterOpts{Name: "idemesh_replicated_keys_total", Help: "Rows that merges have added to the table."}),
	}
	for _, kind := range []crdt.Kind{crdt.Duplicate, crdt.PayloadMismatch, crdt.SameEffect, crdt.CopiesDiffer} {
		c.conflicts.WithLabelValues(string(kind))
	}
	return c
}

func (r *Replicator) count(c ledger.Commit) {
	r.counters.newKeys.Add(float64(c.NewRows))
	for _, kind := range c.NewConflicts {
		r.counters.conflicts.WithLabelValues(kind).Inc()
	}
	if len(c.NewConflicts) > 0 {
		r.Logger.Warn("conflicts found; see `idemesh conflicts list`", "count", len(c.NewConflicts))
	}
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, labels, nil)
}

var (
	lagMetric      = describe("idemesh_replication_lag_seconds", "Age of the newest marker applied from the peer; +Inf while unknown.", "peer")
	sloMetric      = describe("idemesh_lag_slo_seconds", "The configured lag_slo.")
	upMetric       = describe("idemesh_stream_up", "Whether the leading agent is reading the peer's feed.", "peer")
	appliedMetric  = describe("idemesh_applied_changes_total", "Changes merged from the peer.", "peer")
	resyncsMetric  = describe("idemesh_resyncs_total", "Resyncs from the peer that this agent has begun.", "peer")
	retainedMetric = describe("idemesh_retained_wal_bytes", "WAL that this region's database keeps for its slot. The label names the region itself.", "peer")
	standbyMetric  = describe("idemesh_standby_retained_wal_bytes", "The most WAL that a standby in the region's address keeps for a slot from its time as a primary.")
	limitMetric    = describe("idemesh_retained_wal_limit_bytes", "The configured replication.max_retained_wal; 0 is no limit.")
	setAsideMetric = describe("idemesh_set_aside_keys", "Keys that could not be stored and are being retried.")
	leaderMetric   = describe("idemesh_leader", "Whether this agent replicates and delivers for its region.")
	captureMetric  = describe("idemesh_capture_lag_seconds", "Age of the last commit of this region that is in its ledger.")
)

// collector answers from memory, so a scrape never waits for a database.
type collector struct{ *Replicator }

func (collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{
		lagMetric, sloMetric, upMetric, appliedMetric, resyncsMetric, retainedMetric, standbyMetric, limitMetric, setAsideMetric, leaderMetric, captureMetric,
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
	for _, region := range c.Config.Peers() {
		seconds := math.Inf(1)
		if lag, known := c.Lag(region); known {
			seconds = lag.Seconds()
		}
		gauge(lagMetric, seconds, region)
		link := c.feeds.Progress(region)
		counter(appliedMetric, link.Applied, region)
		counter(resyncsMetric, link.Resyncs, region)
		if leading {
			gauge(upMetric, oneIf(link.State != feed.Down && link.State != feed.Connecting), region)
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
		gauge(captureMetric, sample.Capture.BehindSeconds)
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
