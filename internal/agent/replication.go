package agent

import (
	"context"
	"time"

	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/replicate"
)

// addStore waits out any failure. A person can mend each of them in the
// database, so regions can be migrated and started in any order.
func (a *agent) addStore(ctx context.Context) error {
	options := merge.Options{Region: a.Config.Region, Mapping: a.Config.Table, Lease: a.Config.Lease, Logger: a.Logger, Registerer: a.registry}
	var logged time.Time
	for pause := 100 * time.Millisecond; ; pause = min(2*pause, 2*time.Second) {
		var err error
		attempt, cancel := context.WithTimeout(ctx, 30*time.Second)
		a.store, err = merge.Open(attempt, a.pool, options)
		cancel()
		if err == nil || ctx.Err() != nil {
			return ctx.Err()
		}
		reason := err.Error()
		if *a.notReady.Swap(&reason) != reason || time.Since(logged) > time.Minute {
			a.Logger.Warn("waiting for the database", "reason", reason)
			logged = time.Now()
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
	}
}

func (a *agent) addReplication(context.Context) error {
	a.replicator = replicate.New(replicate.Options{Config: a.Config, Store: a.store, Logger: a.Logger, Registerer: a.registry})
	a.tasks = append(a.tasks, a.replicator.Run)
	a.reporters = append(a.reporters, func(ctx context.Context, status *Status) (err error) {
		status.Agent = &Process{Version: a.Version, Leading: a.replicator.Leading()}
		status.Status, err = a.replicator.Status(ctx)
		return err
	})
	return nil
}
