package replicate

import (
	"cmp"
	"context"
	"time"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/loop"
)

// slotWatcher samples the database for the metrics. It gives up a slot that keeps more WAL
// than the configuration allows, unless capture is working that off. A scan then fills the gap.
type slotWatcher struct {
	*Replicator
	place      int64
	placeSince time.Time
}

func (r *slotWatcher) watch(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*db.QuickTimeout)
	defer cancel()
	status, err := ReadStatus(ctx, r.Pool, r.Config.LagSLO)
	if err != nil {
		r.sample.Store(nil)
		return err
	}
	r.sample.Store(&status)
	var place int64
	if err := r.Pool.QueryRow(ctx, "SELECT place FROM idemesh.capture").Scan(&place); err != nil {
		return err
	}
	if place != r.place {
		r.place, r.placeSince = place, time.Now()
	}
	limit := int64(r.Config.Replication.MaxRetainedWAL)
	for _, kept := range status.Slots {
		if limit == 0 || kept.RetainedBytes <= limit || !r.Leading() || time.Since(r.placeSince) < stuckAfter {
			continue
		}
		r.Logger.Warn("giving up a slot that is past replication.max_retained_wal; the table will be compared with the ledger",
			"slot", kept.Name, "retained_bytes", kept.RetainedBytes)
		if err := slot.Drop(ctx, r.Pool, kept.Name); err != nil {
			return err
		}
	}
	return nil
}

// watchStandbys does the same for the slots that a demoted primary has kept.
func (r *Replicator) watchStandbys(ctx context.Context) error {
	url := r.Config.Local().Database
	if config, err := db.ConnConfig(url); err != nil || len(db.EachHost(config)) == 1 {
		return cmp.Or(err, loop.ErrDone)
	}
	var limit int64
	if r.Leading() {
		limit = int64(r.Config.Replication.MaxRetainedWAL)
	}
	found, err := slot.OnStandbys(ctx, url, limit)
	r.standbySlots.Store(&found)
	return err
}
