package enforce

import (
	"context"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/request/replaycache"
)

// Metrics exist whether or not any route is enforced.
type Metrics struct {
	duration            *prometheus.HistogramVec
	pending             prometheus.Histogram
	violations, retries prometheus.Counter
	cache               *replaycache.Metrics
}

// NewMetrics registers them, unless registerer is nil.
func NewMetrics(registerer prometheus.Registerer) *Metrics {
	factory := promauto.With(registerer)
	buckets := []float64{.001, .0025, .005, .01, .025, .05, .1, .15, .25, .5, 1, 2.5, 5, 10, 30, 60}
	m := &Metrics{
		duration: factory.NewHistogramVec(prometheus.HistogramOpts{
			Name: "idempotency_request_duration_seconds", Help: "Time to serve a request that has a key, its handler included.", Buckets: buckets,
		}, []string{"outcome"}),
		pending: factory.NewHistogram(prometheus.HistogramOpts{
			Name: "idempotency_pending_duration_seconds", Help: "Time from a key's claim until its outcome is stored.", Buckets: buckets,
		}),
		violations: factory.NewCounter(prometheus.CounterOpts{
			Name: "idempotency_db_violations_total", Help: "Claims that the table's unique key stopped, because another came first.",
		}),
		retries: factory.NewCounter(prometheus.CounterOpts{
			Name: "idempotency_retry_count_total", Help: "Requests whose key was already in use.",
		}),
		cache: replaycache.NewMetrics(registerer),
	}
	for _, o := range []outcome{first, released, replayed, forwarded, mismatched, inFlight, inDoubt, invalid, unavailable} {
		m.duration.WithLabelValues(string(o))
	}
	return m
}

// record counts, logs and traces one decision.
func (e *Engine) record(ctx context.Context, key keytable.Key, o outcome, began time.Time) {
	if o == unadmitted {
		return
	}
	latency := time.Since(began)
	e.Metrics.duration.WithLabelValues(string(o)).Observe(latency.Seconds())
	trace.SpanFromContext(ctx).SetAttributes(attribute.String("idempotency.outcome", string(o)))
	e.Logger.LogAttrs(ctx, slog.LevelInfo, "idempotency decision", slog.String("key", key.String()),
		slog.String("outcome", string(o)), slog.Float64("latency_ms", float64(latency.Microseconds())/1000))
}
