package agent

import (
	"context"
	"time"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/mesh/verify"
)

// addStore waits out any failure. A person can mend each of them in the
// database, so regions can be migrated and started in any order. Only a reload does not wait.
func (a *agent) addStore(ctx context.Context) error {
	options := ledger.StoreOptions{Region: a.Config.Region, Tables: a.Config.Mappings(), Lease: a.Config.Lease}
	open := func(ctx context.Context) (err error) {
		a.store, err = ledger.OpenStore(ctx, a.pool, options)
		return err
	}
	if a.current.Load() != a {
		return open(ctx)
	}
	loop.Loop{What: "use the database", Logger: a.Logger, Timeout: 30 * time.Second}.Run(ctx, loop.Every(0, func(ctx context.Context) (err error) {
		if err = open(ctx); err == nil {
			return loop.ErrDone
		}
		a.databaseDown.Store(db.IsDown(err))
		a.notReady.Store(new(err.Error()))
		return err
	}))
	return ctx.Err()
}

func (a *agent) addReplication(ctx context.Context) (err error) {
	if a.node, err = peer.WithCertificates(a.Config, a.certificates); err != nil {
		return err
	}
	a.closers = append(a.closers, a.node.Close)
	// With a pool of its own, no feed waits behind the lookups of requests.
	pool, err := a.connect(ctx)
	if err != nil {
		return err
	}
	a.replicator = replicate.New(replicate.Options{Config: a.Config, Pool: pool, Node: a.node, Logger: a.Logger, Registerer: a.registry})
	a.tasks = append(a.tasks, a.replicator.Run)
	return nil
}

func (a *agent) addVerification(context.Context) error {
	verifier := &verify.Verifier{Config: a.Config, Store: a.store, Node: a.node}
	verifier.Serve()
	a.tasks = append(a.tasks, infallible(verify.NewSchedule(verifier, a.replicator, a.Logger, a.registry).Run))
	return nil
}
