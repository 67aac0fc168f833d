// Package housekeeping deals with the rows that no request will come back for:
// it reports lost runs and orphaned pending rows, and purges expired rows.
package housekeeping

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

// roundTimeout ends a round whose connection hangs. What a long round has done by then stays done.
const roundTimeout = 10 * time.Minute

// Options are a Keeper's parts.
type Options struct {
	Config *config.Config
	Store  *ledger.Store
	// Leading says whether this is the one agent of its region that does the work.
	Leading    func() bool
	Serving    *claim.Serving
	Logger     *slog.Logger
	Registerer prometheus.Registerer
}

// Keeper does one region's housekeeping.
type Keeper struct {
	Options
	purged, orphans, failures prometheus.Counter
}

// New returns a keeper. It needs Run.
func New(opts Options) *Keeper {
	counter := func(name, help string) prometheus.Counter {
		return promauto.With(opts.Registerer).NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	return &Keeper{
		Options:  opts,
		purged:   counter("idemesh_purged_keys_total", "Expired rows that housekeeping has deleted."),
		orphans:  counter("idemesh_orphaned_keys_total", "Orphaned pending rows that housekeeping has failed or deleted."),
		failures: counter("idemesh_housekeeping_failures_total", "Rounds of housekeeping that ended in an error."),
	}
}

// Run works until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	every := k.Config.Housekeeping.Every
	var tasks sync.WaitGroup
	// Reporting changes no answer and touches only rows that idemesh wrote, so it is not optional.
	tasks.Go(func() { k.repeat(ctx, "report lost runs", min(k.Config.Lease/2, every), k.reportLost) })
	tasks.Go(func() { k.repeat(ctx, "purge expired rows", every, k.purgeExpired) })
	// No index finds pending rows, so they are looked for less often.
	tasks.Go(func() { k.repeat(ctx, "look for orphaned rows", max(every, k.Config.OrphanAge()/6), k.endOrphans) })
	tasks.Wait()
}

// cleans reports whether housekeeping may end a table's rows. It may not where the file lacks the table, as just before its removal.
func (k *Keeper) cleans(t *keytable.Table) bool {
	if _, err := k.Config.Mapping(t.Label()); err != nil {
		return false
	}
	return *cmp.Or(k.Config.Housekeeping.Enabled, new(k.Store.Identity(t.Label()).TableCreated))
}

// repeat does a round on each table. One that fails does not hold up the others.
func (k *Keeper) repeat(ctx context.Context, task string, every time.Duration, round func(context.Context, *keytable.Table) error) {
	every = max(every, 10*time.Millisecond)
	if !loop.Sleep(ctx, every) {
		return
	}
	loop.Loop{What: task, Logger: k.Logger, While: k.Leading, Timeout: roundTimeout}.Run(ctx, loop.Every(every, func(ctx context.Context) error {
		tables, err := k.Store.Tables(ctx)
		for _, t := range tables {
			err = errors.Join(err, t.Mapping.Blame(round(ctx, t)))
		}
		if err != nil && ctx.Err() == nil {
			k.failures.Inc()
		}
		return err
	}))
}
