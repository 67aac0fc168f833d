// Package delivery is the agent's work on the compensation queue: sending
// items to the webhook, queueing those that the configuration approves, and
// removing what is old. Whether an item may go out is for the view
// idemesh.gate to say, which delivery by SQL asks too.
package delivery

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/compensation/hook"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/itemstate"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/loop"
)

// Options are a Service's parts. All are required.
type Options struct {
	Region   string
	Settings config.Compensation
	// Pool is delivery's own, so that it never has replication wait for a connection.
	Pool  *pgxpool.Pool
	Store *ledger.Store
	// Leading reports whether this agent is the one to work. Leases, not it,
	// keep two agents from sending one item at once.
	Leading    func() bool
	Logger     *slog.Logger
	Registerer prometheus.Registerer
}

// Service works on one region's queue.
type Service struct {
	Options
	metrics *metrics
	// sender is nil if no webhook is configured.
	sender *sender
}

// New returns a service. It needs Run.
func New(opts Options) (*Service, error) {
	s := &Service{Options: opts, metrics: newMetrics(opts.Registerer)}
	if w := opts.Settings.Webhook; w.URL != "" {
		keys, err := w.Keys()
		if err != nil {
			return nil, err
		}
		s.sender = &sender{Service: s, slots: make(chan struct{}, w.Concurrency)}
		if s.sender.webhook, err = hook.New(w.URL, keys, w.Timeout, w.Concurrency); err != nil {
			return nil, err
		}
	}
	return s, nil
}

const (
	pollEvery   = 250 * time.Millisecond
	sampleEvery = 5 * time.Second
	tidyEvery   = time.Minute
	// stepTimeout is how long a step may take before its connection counts as hung.
	stepTimeout = 30 * time.Second
)

// Run works until ctx ends. It outlasts every failure.
func (s *Service) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	start := func(what string, when func() bool, do loop.Step) {
		tasks.Go(func() { loop.Loop{What: what, Logger: s.Logger, While: when, Timeout: stepTimeout}.Run(ctx, do) })
	}
	queue := compensation.NewQueue(s.Pool)
	start("count the compensations", nil, loop.Every(sampleEvery, func(ctx context.Context) error {
		return s.metrics.sample(ctx, queue)
	}))
	start("look at waiting compensations again", s.Leading, loop.Every(tidyEvery, s.review))
	start("look for late writes", s.Leading, loop.Every(time.Second, s.noteLateWrites))
	if len(s.Settings.DeliverHeld) > 0 {
		start("queue held compensations", s.Leading, loop.Every(time.Second, s.approveHeld))
	}
	if s.Settings.Retention > 0 {
		start("remove old compensations", s.Leading, s.purge(itemstate.Purge))
		start("remove old conflicts", s.Leading, s.purge(oldConflicts))
	}
	if s.sender != nil {
		defer s.sender.close()
		start("deliver compensations", s.Leading, func(bounded context.Context) (time.Duration, error) {
			return s.sender.dispatch(bounded, ctx)
		})
	}
	tasks.Wait()
}
