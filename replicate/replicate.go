// Package replicate pulls every peer's executions into this region. One link
// for each peer notices gaps, resyncs, catches up and streams; all of them
// hand what they read to the same merge.
package replicate

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/loop"
)

// Options are a Replicator's parts. Logger and Registerer may be nil.
type Options struct {
	Config     *config.Config
	Store      *merge.Store
	Logger     *slog.Logger
	Registerer prometheus.Registerer
}

// Replicator is one agent's part in replication. Of a region's agents one
// leads, and the others stand by. It is safe for concurrent use.
type Replicator struct {
	Options
	links   []*link
	watcher *LagWatcher
	leading atomic.Bool
	// process tells this agent's markers from those of any other.
	process int64
	// sample is the last reading of the database, or nil if that failed.
	sample   atomic.Pointer[Status]
	repaired atomic.Int64
}

// New returns a replicator. It needs Run.
func New(opts Options) *Replicator {
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	r := &Replicator{Options: opts, watcher: NewLagWatcher(opts.Store.Pool()), process: rand.Int64()}
	for _, peer := range opts.Config.Peers() {
		r.links = append(r.links, &link{Replicator: r, peer: peer, log: opts.Logger.With("peer", peer)})
	}
	if opts.Registerer != nil {
		opts.Registerer.MustRegister(collector{r})
	}
	return r
}

// Run replicates until ctx ends. It outlasts every failure, so it returns nil.
func (r *Replicator) Run(ctx context.Context) error {
	var tasks sync.WaitGroup
	tasks.Go(func() {
		loop.Loop{What: "watch the slots", Logger: r.Logger}.Run(ctx, loop.Every(time.Second, r.watchSlots))
	})
	tasks.Go(func() { r.watcher.run(ctx, r.Leading) })
	loop.Loop{What: "lead replication", Logger: r.Logger}.Run(ctx, loop.Every(0, r.campaign))
	tasks.Wait()
	return nil
}

// Leading reports whether this agent is the one that replicates and delivers for its region.
func (r *Replicator) Leading() bool { return r.leading.Load() }

// Lag is how far this region is behind a peer; false means unknown. It does no I/O.
func (r *Replicator) Lag(peer string) (time.Duration, bool) {
	for _, l := range r.links {
		if l.peer == peer && r.Leading() {
			return l.lag()
		}
	}
	return r.watcher.Lag(peer)
}

// Applied counts the changes that this agent has merged from all peers. It does no I/O.
func (r *Replicator) Applied() (changes int64) {
	for _, l := range r.links {
		changes += l.applied.Load()
	}
	return changes
}

const (
	// leaderLock is "idemesh" and 2, as an advisory lock.
	leaderLock = 0x6964656d65736802
	// quickTimeout is how long a short statement may take before its connection counts as hung.
	quickTimeout = 5 * time.Second
)

// campaign waits for the region's lock, and leads for as long as it holds it.
func (r *Replicator) campaign(ctx context.Context) error {
	// The server frees the lock of an agent that has hung or been cut off.
	conn, err := r.dial(ctx, r.Config.Region, map[string]string{"idle_session_timeout": "10s"})
	if err != nil {
		return err
	}
	defer hangUp(conn)
	for won, announced := false, false; ; announced = true {
		if err := queryRow(ctx, conn, "SELECT pg_try_advisory_lock($1)", []any{leaderLock}, &won); err != nil {
			return err
		}
		if won {
			return r.lead(ctx, conn)
		}
		if !announced {
			r.Logger.Info("standing by: another agent replicates for this region")
		}
		if !loop.Sleep(ctx, 250*time.Millisecond) {
			return nil
		}
	}
}

func (r *Replicator) lead(ctx context.Context, lock *pgx.Conn) error {
	_, err := lock.Exec(ctx, "INSERT INTO idemesh.peers (region) SELECT unnest($1::text[]) ON CONFLICT DO NOTHING", r.Config.Peers())
	if err != nil {
		return fmt.Errorf("record the peers: %w", err)
	}
	ctx, resign := context.WithCancel(ctx)
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer resign()
	defer r.leading.Store(false)
	r.leading.Store(true)
	r.Logger.Info("replicating", "peers", r.Config.Peers())

	for _, l := range r.links {
		tasks.Go(func() { loop.Loop{What: "replicate", Logger: l.log}.Run(ctx, loop.Every(0, l.connect)) })
	}
	settler := merge.NewSettler(r.Store)
	tasks.Go(func() {
		loop.Loop{What: "revisit keys", Logger: r.Logger}.Run(ctx, loop.Every(100*time.Millisecond, func(ctx context.Context) error { return r.settle(ctx, settler) }))
	})
	tasks.Go(func() { r.repairInBackground(ctx) })
	for loop.Sleep(ctx, time.Second) {
		if err := queryRow(ctx, lock, "SELECT", nil); err != nil {
			return fmt.Errorf("lost the region's lock: %w", err)
		}
	}
	return nil
}

// settle works off what is due, but leaves most of the time to a link that is copying.
func (r *Replicator) settle(ctx context.Context, settler *merge.Settler) error {
	for {
		start := time.Now()
		more, err := settler.Step(ctx)
		if err != nil || !more {
			return err
		}
		for _, l := range r.links {
			if state := l.progress().state; state == Resyncing || state == CatchingUp {
				loop.Sleep(ctx, min(40*time.Since(start), 2*time.Second))
				break
			}
		}
	}
}
