// Package lockwait measures how long sessions wait for locks on the application's table.
package lockwait

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/loop"
)

var waitMetric = prometheus.NewDesc("pg_lock_wait_seconds",
	"The longest that a session has been waiting for the idempotency table or one of its rows.", nil, nil)

const (
	sampleEvery   = time.Second
	sampleTimeout = 10 * time.Second
)

// Any role can read all of pg_locks, but not other roles' queries. A wait for
// a row shows as one for its writer's transaction; it counts if both sides
// write the table, and no tuple lock shows that the row is another table's.
const longestWait = `
	WITH RECURSIVE tree (relation) AS (SELECT $1::oid UNION SELECT inhrelid FROM pg_inherits, tree WHERE inhparent = relation),
	locks AS MATERIALIZED (
		SELECT *, relation IN (SELECT relation FROM tree) AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) AS ours
		FROM pg_locks),
	writers AS (SELECT virtualtransaction FROM locks WHERE ours AND granted AND mode <> 'AccessShareLock')
	SELECT greatest(0, date_part('epoch', clock_timestamp() - min(waitstart))) FROM locks
	WHERE NOT granted AND (ours OR locktype IN ('transactionid', 'spectoken')
		AND virtualtransaction IN (SELECT * FROM writers)
		AND virtualtransaction NOT IN (SELECT virtualtransaction FROM locks WHERE locktype = 'tuple' AND NOT ours)
		AND transactionid IN (SELECT transactionid FROM locks WHERE granted AND virtualtransaction IN (SELECT * FROM writers)))`

// Watcher is a collector that answers from memory. It needs Run.
type Watcher struct {
	pool  *pgxpool.Pool
	table func() uint32
	// seconds is nil while the database cannot be read.
	seconds atomic.Pointer[float64]
}

// New watches the table, and its partitions, whose OID the function gives.
func New(pool *pgxpool.Pool, table func() uint32) *Watcher { return &Watcher{pool: pool, table: table} }

// Run samples until ctx ends.
func (w *Watcher) Run(ctx context.Context) error {
	w.seconds.Store(w.sample(ctx))
	loop.Tick(ctx, sampleEvery, func() { w.seconds.Store(w.sample(ctx)) })
	return nil
}

func (w *Watcher) sample(ctx context.Context) *float64 {
	ctx, cancel := context.WithTimeout(ctx, sampleTimeout)
	defer cancel()
	var seconds float64
	if w.pool.QueryRow(ctx, longestWait, w.table()).Scan(&seconds) != nil {
		return nil // Replication logs why the database does not answer.
	}
	return &seconds
}

// Describe implements prometheus.Collector.
func (*Watcher) Describe(out chan<- *prometheus.Desc) { out <- waitMetric }

// Collect implements prometheus.Collector.
func (w *Watcher) Collect(out chan<- prometheus.Metric) {
	if seconds := w.seconds.Load(); seconds != nil {
		out <- prometheus.MustNewConstMetric(waitMetric, prometheus.GaugeValue, *seconds)
	}
}
