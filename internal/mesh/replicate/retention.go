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
	// reached is capture's place, and its part of a large transaction, as they have been since movedAt.
	reached [2]int64
	movedAt time.Time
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
	var reached [2]int64
	if err := r.Pool.QueryRow(ctx, "SELECT place, part FROM idemesh.capture").Scan(&reached[0], &reached[1]); err != nil {
		return err
	}
	if reached != r.reached {
		r.reached, r.movedAt = reached, time.Now()
	}
	limit := int64(r.Config.Replication.MaxRetainedWAL)
	for _, kept := range status.Slots {
		moving := kept.Region != "" && time.Since(r.movedAt) < stuckAfter
		if limit == 0 || kept.RetainedBytes <= limit || !r.Leading() || moving {
			continue
		}
		r.Logger.Warn("giving up a slot that stands still past replication.max_retained_wal",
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
