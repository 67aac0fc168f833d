// Package lockwait measures how long sessions wait for locks on the application's tables.
package lockwait

import (
	"context"
	_ "embed"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

var waitMetric = prometheus.NewDesc("pg_lock_wait_seconds",
	"The longest that a session has been waiting for the idempotency table or one of its rows.", nil, nil)

const (
	sampleEvery   = 5 * time.Second
	sampleTimeout = 10 * time.Second
)

//go:embed longest_wait.sql
var longestWait string

// Watcher answers a scrape from memory. It needs Run.
type Watcher struct {
	pool *pgxpool.Pool
	// seconds is nil while the database cannot be read.
	seconds atomic.Pointer[float64]
}

// New watches the published tables, and their partitions.
func New(pool *pgxpool.Pool, registerer prometheus.Registerer) *Watcher {
	w := &Watcher{pool: pool}
	registerer.MustRegister(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		if seconds := w.seconds.Load(); seconds != nil {
			out <- prometheus.MustNewConstMetric(waitMetric, prometheus.GaugeValue, *seconds)
		}
	}))
	return w
}

// Run samples until ctx ends.
func (w *Watcher) Run(ctx context.Context) {
	w.seconds.Store(w.sample(ctx))
	loop.Tick(ctx, sampleEvery, func() { w.seconds.Store(w.sample(ctx)) })
}

func (w *Watcher) sample(ctx context.Context) *float64 {
	ctx, cancel := context.WithTimeout(ctx, sampleTimeout)
	defer cancel()
	var seconds float64
	if w.pool.QueryRow(ctx, longestWait, keytable.Publication).Scan(&seconds) != nil {
		return nil // Replication logs why the database does not answer.
	}
	return &seconds
}
