// Package replicate pulls every peer's executions into this region. One link
// for each peer notices gaps, resyncs, catches up and streams; all of them
// hand what they read to the same merge.
package replicate

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/leader"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/loop"
)

// Options are a Replicator's parts. Registerer may be nil.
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
	links    []*link
	watcher  *LagWatcher
	election *leader.Election
	// process tells this agent's markers from those of any other.
	process int64
	// sample is the last reading of the database, or nil if that failed.
	sample       atomic.Pointer[Status]
	standbySlots atomic.Pointer[[]slot.OnStandby]
	repaired     atomic.Int64
}

// New returns a replicator. It needs Run.
func New(opts Options) *Replicator {
	r := &Replicator{Options: opts, watcher: NewLagWatcher(opts.Store.Pool()), process: rand.Int64()}
	r.election = &leader.Election{URL: opts.Config.Local().Database, Logger: opts.Logger}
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
		loop.Loop{What: "watch the slots", Logger: r.Logger}.Run(ctx, loop.Every(5*time.Second, r.watchSlots))
	})
	tasks.Go(func() {
		loop.Loop{What: "watch the standbys", Logger: r.Logger}.Run(ctx, loop.Every(10*time.Second, r.watchStandbys))
	})
	tasks.Go(func() { r.watcher.run(ctx, func() bool { return !r.Leading() }) })
	r.election.Run(ctx, r.lead)
	tasks.Wait()
	return nil
}

// Leading reports whether this agent is the one that replicates and delivers for its region.
func (r *Replicator) Leading() bool { return r.election.Leading() }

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

// lead runs what only one of a region's agents may, until ctx ends.
func (r *Replicator) lead(ctx context.Context) error {
	_, err := r.Store.Pool().Exec(ctx, "INSERT INTO idemesh.peers (region) SELECT unnest($1::text[]) ON CONFLICT DO NOTHING", r.Config.Peers())
	if err != nil {
		return fmt.Errorf("record the peers: %w", err)
	}
	r.Logger.Info("replicating", "peers", r.Config.Peers())
	var tasks sync.WaitGroup
	for _, l := range r.links {
		tasks.Go(func() { loop.Loop{What: "replicate", Logger: l.log}.Run(ctx, loop.Every(0, l.connect)) })
	}
	tasks.Go(func() { r.repairInBackground(ctx) })
	r.revisitKeys(ctx)
	tasks.Wait()
	return nil
}

// revisitKeys works off what is due, but leaves most of the time to a link that is copying.
func (r *Replicator) revisitKeys(ctx context.Context) {
	revisiter := merge.NewRevisiter(r.Store)
	loop.Loop{What: "revisit keys", Logger: r.Logger}.Run(ctx, func(ctx context.Context) (time.Duration, error) {
		start := time.Now()
		more, err := revisiter.Step(ctx)
		if err != nil {
			return 0, err
		}
		if !more {
			revisiter.AwaitWork(ctx)
			return 0, nil
		}
		if slices.ContainsFunc(r.links, func(l *link) bool { return l.progress().state.copying() }) {
			return min(40*time.Since(start), 2*time.Second), nil
		}
		return 0, nil
	})
}
