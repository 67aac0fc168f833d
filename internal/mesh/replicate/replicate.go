// Package replicate is an agent's part in replication: it leads its region or stands by, and reports how the feeds are doing.
package replicate

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/itemstate"
	"github.com/idemesh/idemesh/internal/db/leader"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/feed"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

// passOnAfter is the lag from which a region's versions are also fetched from the others.
const passOnAfter = 5 * time.Second

// Options are a Replicator's parts. Registerer may be nil.
type Options struct {
	Config     *config.Config
	Pool       *pgxpool.Pool
	Node       *peer.Node
	Logger     *slog.Logger
	Registerer prometheus.Registerer
}

// Replicator is safe for concurrent use.
type Replicator struct {
	Options
	feeds    *feed.Feeds
	watcher  *LagWatcher
	election *leader.Election
	counters counters
	// sample is the last reading of the database, or nil if that failed.
	sample       atomic.Pointer[Status]
	standbySlots atomic.Pointer[[]slot.OnStandby]
}

// New adds the feed's calls to the node, and returns a replicator. It needs Run.
func New(opts Options) *Replicator {
	cfg := opts.Config
	r := &Replicator{Options: opts, watcher: NewLagWatcher(opts.Pool), counters: newCounters(opts.Registerer)}
	r.election = &leader.Election{URL: cfg.Local().Database, Logger: opts.Logger}
	r.feeds = feed.New(feed.Options{
		Ledger: ledger.Options{
			URL: cfg.Local().Database, Region: cfg.Region, Lease: cfg.Lease, Committed: r.count, Logger: opts.Logger,
			Remember: cfg.Compensation.Provider.Remember(), SettleAfter: cfg.Compensation.Provider.SettleAfter,
			Reconciles: cfg.Compensation.Provider.URL != "" && cfg.Compensation.Provider.ReconcileEvery > 0,
		},
		Pool: opts.Pool, Node: opts.Node, Peers: cfg.Peers(), MarkerEvery: markerInterval(cfg.LagSLO), PassOnAfter: passOnAfter,
	})
	if opts.Registerer != nil {
		opts.Registerer.MustRegister(collector{r})
	}
	return r
}

// markerInterval leaves most of the SLO to the link itself.
func markerInterval(slo time.Duration) time.Duration {
	const shortest, longest = 20 * time.Millisecond, 250 * time.Millisecond
	return min(max(cmp.Or(slo/4, longest), shortest), longest)
}

// Run replicates until ctx ends. It outlasts every failure, so it returns nil.
func (r *Replicator) Run(ctx context.Context) error {
	var tasks sync.WaitGroup
	tasks.Go(func() {
		loop.Loop{What: "watch the slot", Logger: r.Logger}.Run(ctx, loop.Every(5*time.Second, (&slotWatcher{Replicator: r}).watch))
	})
	tasks.Go(func() {
		loop.Loop{What: "watch the standbys", Logger: r.Logger}.Run(ctx, loop.Every(10*time.Second, r.watchStandbys))
	})
	tasks.Go(func() { r.watcher.run(ctx, func() bool { return !r.Leading() }) })
	loop.Loop{What: "record the peers", Logger: r.Logger, Timeout: 30 * time.Second}.Run(ctx, loop.Every(0, r.recordPeers))
	r.election.Run(ctx, r.lead)
	tasks.Wait()
	return nil
}

// Leading reports whether this agent is the one that replicates and delivers for its region.
func (r *Replicator) Leading() bool { return r.election.Leading() }

// Lag is how far this region is behind a peer; false means unknown. It does no I/O.
func (r *Replicator) Lag(peer string) (time.Duration, bool) {
	if r.Leading() {
		return r.feeds.Lag(peer)
	}
	return r.watcher.Lag(peer)
}

// Applied counts the changes that this agent has merged from all peers. It does no I/O.
func (r *Replicator) Applied() (changes int64) {
	for _, region := range r.Config.Peers() {
		changes += r.feeds.Progress(region).Applied
	}
	return changes
}

// write also works where the database is read-only by default, since that must still give away its last keys.
func (r *Replicator) write(ctx context.Context, sql string, args ...any) error {
	return pgx.BeginTxFunc(ctx, r.Pool, pgx.TxOptions{AccessMode: pgx.ReadWrite}, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, sql, args...)
		return err
	})
}

// recordPeers does not wait for the lead. By then the file may be old, and list a region that has been removed.
func (r *Replicator) recordPeers(ctx context.Context) error {
	return cmp.Or(r.write(ctx, "INSERT INTO idemesh.peers (region) SELECT unnest($1::text[]) ON CONFLICT DO NOTHING", r.Config.Peers()), loop.ErrDone)
}

// lead runs what only one of a region's agents may, until ctx ends. A ledger that fails is opened again.
func (r *Replicator) lead(ctx context.Context) error {
	// No verdict may be stored before it is known what may go out by itself.
	if err := r.write(ctx, itemstate.SetMode, r.Config.Compensation.Provider.URL != "", r.Config.Compensation.Observe); err != nil {
		return fmt.Errorf("record the settings of compensation: %w", err)
	}
	r.Logger.Info("replicating", "peers", r.Config.Peers())
	loop.Loop{What: "capture the table", Logger: r.Logger}.Run(ctx, loop.Every(0, r.feeds.Lead))
	return nil
}
