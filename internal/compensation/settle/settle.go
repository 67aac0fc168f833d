// Package settle asks the provider about the keys that may have run twice, and turns its answers into items. What an answer means is decided in package crdt.
package settle

import (
	"context"
	_ "embed"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

const (
	pollEvery  = 250 * time.Millisecond
	sweepEvery = 5 * time.Second
	// stepTimeout is how long a batch may take before its connection counts as hung.
	stepTimeout = 5 * time.Minute
	batchSize   = 16 * provider.Concurrency
	// longestPause bounds how long one answer holds back all questions.
	longestPause = 10 * time.Minute
)

//go:embed sweep.sql
var sweepSQL string

// Options are a Service's parts. All are required, and Config must have a provider.
type Options struct {
	Config *config.Config
	Pool   *pgxpool.Pool
	Store  *ledger.Store
	// Leading reports whether this agent is the one to work.
	Leading    func() bool
	Logger     *slog.Logger
	Registerer prometheus.Registerer
}

// Service settles one region's keys.
type Service struct {
	Options
	settings config.Provider
	client   *provider.Client
	calls    *prometheus.CounterVec
	waiting  *prometheus.GaugeVec
	// reconciled is how far the agent's reconciliation has come, in seconds.
	reconciled prometheus.Gauge
}

// New returns a service. It needs Run.
func New(opts Options) (*Service, error) {
	metrics := promauto.With(opts.Registerer)
	s := &Service{
		Options: opts, settings: opts.Config.Compensation.Provider,
		calls: metrics.NewCounterVec(prometheus.CounterOpts{Name: "idemesh_provider_calls_total", Help: "Questions about a key, by whether the provider gave a sound answer."}, []string{"outcome"}),
		waiting: metrics.NewGaugeVec(prometheus.GaugeOpts{
			Name: "idemesh_provider_oldest_wait_seconds", Help: "The longest that a key has waited to be settled, by what it waits for."}, []string{"waiting_for"}),
		reconciled: metrics.NewGauge(prometheus.GaugeOpts{
			Name: "idemesh_reconciliation_overdue_seconds", Help: "How long ago the agent's next reconciliation should have ended, or 0."}),
	}
	s.calls.WithLabelValues("answered")
	s.calls.WithLabelValues("failed")
	var err error
	s.client, err = provider.New(s.settings)
	return s, err
}

// Run works until ctx ends.
func (s *Service) Run(ctx context.Context) {
	defer s.client.Close()
	var tasks sync.WaitGroup
	start := func(what string, timeout time.Duration, step loop.Step) {
		tasks.Go(func() { loop.Loop{What: what, Logger: s.Logger, While: s.Leading, Timeout: timeout}.Run(ctx, step) })
	}
	start("find the keys to ask the provider about", stepTimeout, loop.Every(sweepEvery, s.sweep))
	start("forget settled keys", stepTimeout, loop.Every(time.Hour, s.forget))
	start("settle keys", stepTimeout, s.settleDue)
	if s.settings.ReconcileEvery > 0 {
		start("reconcile", 0, s.reconcileIfDue)
	}
	tasks.Go(func() {
		loop.Loop{What: "count the keys that wait for the provider", Logger: s.Logger, Timeout: stepTimeout}.Run(ctx, loop.Every(sweepEvery, s.sample))
	})
	tasks.Wait()
}

func (s *Service) sweep(ctx context.Context) error {
	_, err := s.Pool.Exec(ctx, sweepSQL)
	return err
}

// forget keeps the provider's answer for as long as the key has an item.
func (s *Service) forget(ctx context.Context) error {
	_, err := s.Pool.Exec(ctx, "DELETE FROM idemesh.inquiries i "+
		"WHERE idemesh.table_id(key_parts) IS NULL OR due IS NULL AND NOT EXISTS (SELECT FROM idemesh.compensations c WHERE c.key_parts = i.key_parts)")
	return err
}

func (s *Service) sample(ctx context.Context) error {
	var wait string
	var seconds float64
	rows, _ := s.Pool.Query(ctx, `SELECT wait, coalesce((SELECT date_part('epoch', now() - min(waiting_since)) FROM idemesh.inquiries WHERE due IS NOT NULL AND waiting_for = wait AND idemesh.asks_provider(key_parts)), 0)
		FROM unnest($1::text[]) wait`, waits)
	_, err := pgx.ForEachRow(rows, []any{&wait, &seconds}, func() error {
		s.waiting.WithLabelValues(wait).Set(seconds)
		return nil
	})
	if err != nil || s.settings.ReconcileEvery == 0 {
		return err
	}
	err = s.Pool.QueryRow(ctx, "SELECT coalesce((SELECT greatest(date_part('epoch', now() - min(reached) - $1::interval), 0) FROM idemesh.reconciliations WHERE by_agent), 0)",
		s.settings.ReconcileEvery+s.settings.SettleAfter).Scan(&seconds)
	s.reconciled.Set(seconds)
	return err
}

// wakeSQL has the provider asked again before each attempt.
const wakeSQL = `UPDATE idemesh.inquiries SET due = clock_timestamp() WHERE waiting_for = '' AND (due IS NULL OR due > clock_timestamp())
	AND key_hash IN (SELECT idemesh.key_hash(key_parts) FROM idemesh.gate WHERE waiting_for = 'provider')`

func (s *Service) settleDue(ctx context.Context) (pause time.Duration, err error) {
	if _, err := s.Pool.Exec(ctx, wakeSQL); err != nil {
		return 0, err
	}
	due, err := s.due(ctx)
	if err != nil || len(due) == 0 {
		return loop.UntilNext(pollEvery), err
	}
	var tasks errgroup.Group
	tasks.SetLimit(provider.Concurrency)
	// A provider that refuses one question gets no more for a while.
	var rest atomic.Int64
	for _, q := range due {
		tasks.Go(func() error {
			if rest.Load() > 0 {
				return nil
			}
			err := s.settle(ctx, q)
			if refusal, refused := errors.AsType[provider.Refusal](q.failure); refused && slices.Contains([]int{429, 502, 503, 504}, refusal.Status) {
				rest.Store(int64(min(max(refusal.RetryAfter, pollEvery), longestPause)))
			}
			if err != nil && ctx.Err() == nil {
				// One key must not stay at the head of the queue.
				return errors.Join(err, q.wait(ctx, waitsForAgent, 0))
			}
			return err
		})
	}
	err = tasks.Wait()
	return time.Duration(rest.Load()), err
}

// due returns the keys whose time has come, and of which every region has heard all that this one has.
func (s *Service) due(ctx context.Context) ([]*inquiry, error) {
	rows, _ := s.Pool.Query(ctx, `SELECT key_parts, wakes, seq, since, late, horizon, coalesce(i.forgotten, here.forgotten), lost_until, (SELECT coalesce(max(skew), 0) FROM idemesh.peers),
			greatest(`+ledger.BlindSQL+`, (SELECT max(blind) FROM idemesh.peers)), ARRAY(SELECT name UNION SELECT region FROM idemesh.peers)
		FROM (SELECT label, idemesh.table_horizon(label) AS horizon, forgotten, lost_until, name FROM idemesh.tables t, idemesh.region WHERE t.mapping ->> 'effect' <> '' OFFSET 0) here,
		     LATERAL (SELECT key_parts, wakes, seq, since, forgotten FROM idemesh.inquiries
		              WHERE due <= statement_timestamp() AND seen < horizon AND idemesh.label_of(key_parts) = label ORDER BY due LIMIT $1) i,
		     LATERAL (SELECT coalesce((date_part('epoch', max(e.written_at)) * 1000000)::bigint, 0) FROM idemesh.compensations c
		              JOIN idemesh.evidence e ON e.compensation_id = c.id WHERE c.key_parts = i.key_parts) l (late)`, batchSize)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (*inquiry, error) {
		q := &inquiry{Service: s}
		var parts []string
		err := row.Scan(&parts, &q.wakes, &q.seq, &q.since, &q.lateWrite, &q.Heard, &q.Forgotten, &q.LostUntil, &q.skew, &q.Blind, &q.Regions)
		q.key, q.SettleAfter = keytable.NewKey(parts...), s.settings.SettleAfter.Microseconds()
		slices.Sort(q.Regions)
		return q, err
	})
}
