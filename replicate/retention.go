package replicate

import (
	"cmp"
	"context"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/loop"
)

// watchSlots samples the database for the metrics, and gives up any slot that
// keeps more log than the configuration allows. Its reader resyncs when it returns.
func (r *Replicator) watchSlots(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*db.QuickTimeout)
	defer cancel()
	status, err := ReadStatus(ctx, r.Store.Pool(), r.Config.LagSLO)
	if err != nil {
		r.sample.Store(nil)
		return err
	}
	r.sample.Store(&status)
	limit := int64(r.Config.Replication.MaxRetainedWAL)
	for _, kept := range status.Slots {
		if limit == 0 || kept.RetainedBytes <= limit || !r.Leading() {
			continue
		}
		r.Logger.Warn("giving up a slot that is past replication.max_retained_wal; its region will resync",
			"peer", kept.Region, "slot", kept.Name, "retained_bytes", kept.RetainedBytes)
		if err := slot.Drop(ctx, r.Store.Pool(), kept.Name); err != nil {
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
