package agent

import (
	"context"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/compensation/accounts"
	"github.com/idemesh/idemesh/internal/compensation/delivery"
	"github.com/idemesh/idemesh/internal/compensation/settle"
	"github.com/idemesh/idemesh/internal/dashboard"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/housekeeping"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/db/lockwait"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/failover"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/mesh/verify"
	"github.com/idemesh/idemesh/internal/ops/keys"
	"github.com/idemesh/idemesh/internal/ops/remove"
	"github.com/idemesh/idemesh/internal/request/enforce"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/keyhistory"
)

// assemble builds the parts. Each may use those before it.
func (a *agent) assemble(ctx context.Context) error {
	for _, add := range []func(context.Context) error{
		a.addStore,
		a.addReplication,
		a.addKeyCheck,
		a.addRouting,
		a.addQuorum,
		a.addGateway,
		a.addHousekeeping,
		a.addDelivery,
		a.addProvider,
		a.addOperations,
	} {
		if err := add(ctx); err != nil {
			return err
		}
	}
	a.keys.record(ctx) // Only now, so that a file that is refused leaves nothing behind.
	return nil
}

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

	verifier := &verify.Verifier{Config: a.Config, Store: a.store, Node: a.node}
	verifier.Serve()
	a.addLoop(verify.NewSchedule(verifier, a.replicator, a.Logger, a.registry).Run)
	return nil
}

func (a *agent) addRouting(ctx context.Context) error {
	a.registry.MustRegister(a.book)
	a.addLoop(a.book.Run)

	a.router = forward.New(forward.Options{
		Config: a.Config, Store: a.store, Lag: a.replicator.Lag, Overrides: a.book, Node: a.node, Gate: a.gate, Logger: a.Logger, Registerer: a.registry,
	})
	a.router.AnswerPeers()
	a.addLoop(a.router.Run)

	service := failover.New(failover.Options{Config: a.Config, Store: a.store, Book: a.book, Node: a.node, Lag: a.replicator.Lag})
	// A region that was drained while it was down must know before its first request.
	service.Exchange(ctx)
	service.Mount(a.admin)
	a.addLoop(service.Run)
	return nil
}

// addQuorum votes even if the gateway has no quorum route: a peer or the
// middleware may have one.
func (a *agent) addQuorum(ctx context.Context) error {
	voter := quorum.NewVoter(quorum.Options{
		Region: a.Config.Region, Peers: a.Config.Peers(), Timeout: a.Config.Quorum.Timeout,
		Pool: a.pool, Node: a.node, Logger: a.Logger, Registerer: a.registry, Started: a.started,
	})
	doubts := quorum.Doubts{Store: a.store, Lease: a.Config.Lease, Logger: a.Logger}
	a.tasks = append(a.tasks, func(ctx context.Context) error { return voter.Run(ctx, a.replicator.Leading) })
	a.addLoop(func(ctx context.Context) { doubts.Run(ctx, a.replicator.Leading) })
	a.addLoop(voter.CountWaiting)

	// Bids have connections of their own, so that they never queue behind background work. None opens until it is used.
	pool, err := a.connect(ctx)
	if err != nil {
		return err
	}
	bidder := a.router.NewBidder(pool)
	a.closers = append(a.closers, bidder.Close)
	a.router.PlaceWith(bidder)
	return nil
}

// addGateway gives the gateway, which is open already, what its routes need.
func (a *agent) addGateway(ctx context.Context) (err error) {
	metrics, scopes := enforce.NewMetrics(a.registry), &enforce.Scopes{}
	var engine *enforce.Engine
	if a.Config.Gateway.Enforces() {
		engine, err = enforce.New(ctx, enforce.Options{
			Config: a.Config, Store: a.store, Router: a.router, Serving: &a.serving, Metrics: metrics, Tracer: a.tracer, Logger: a.Logger,
		})
		if err != nil {
			return err
		}
		a.closers = append(a.closers, func() { engine.CloseWhenStored(a.life) })
	}
	a.admin.HandleFunc("POST /v1/keys/finish", scopes.ServeFinish)
	a.admin.HandleFunc("GET /v1/route", a.gateway.ServeDecision)
	return a.gateway.Start(a.router, engine, scopes)
}

func (a *agent) addHousekeeping(context.Context) error {
	keeper := housekeeping.New(housekeeping.Options{
		Config: a.Config, Store: a.store, Serving: &a.serving, Leading: a.replicator.Leading, Logger: a.Logger, Registerer: a.registry,
	})
	a.addLoop(keeper.Run)
	return nil
}

func (a *agent) addDelivery(ctx context.Context) error {
	pool, err := a.connect(ctx)
	if err != nil {
		return err
	}
	service, err := delivery.New(delivery.Options{
		Region: a.Config.Region, Settings: a.Config.Compensation, Pool: pool, Store: a.store,
		Leading: a.replicator.Leading, Logger: a.Logger, Registerer: a.registry,
	})
	if err != nil {
		return err
	}
	a.addLoop(service.Run)
	a.addLoop(lockwait.New(pool, a.registry).Run)
	compensation.NewQueue(pool).Mount(a.admin)
	accounts.Serve(a.node, pool)
	return nil
}

func (a *agent) addProvider(ctx context.Context) error {
	if a.Config.Compensation.Provider.URL == "" {
		return nil
	}
	pool, err := a.connect(ctx)
	if err != nil {
		return err
	}
	service, err := settle.New(settle.Options{Config: a.Config, Pool: pool, Store: a.store, Leading: a.replicator.Leading, Logger: a.Logger, Registerer: a.registry})
	if err == nil {
		a.addLoop(service.Run)
	}
	return err
}

// addOperations serves people: the status, the dashboard, and this region's part of the commands that are run in another.
func (a *agent) addOperations(ctx context.Context) error {
	histories := keyhistory.Reader{Store: a.store, Node: a.node, Peers: a.Config.Peers()}
	keys.Operator{Reader: histories}.Serve()
	remove.Member{Store: a.store, Node: a.node}.Serve()

	// With a pool of its own, no search can keep a merge or a request waiting.
	pool, err := a.connect(ctx)
	if err != nil {
		return err
	}
	d := dashboard.New(dashboard.Options{Source: a.addStatus(), Node: a.node, Pool: pool, Queue: compensation.NewQueue(pool), Keys: histories})
	d.Mount(a.admin)
	a.addLoop(d.Run)
	return nil
}
