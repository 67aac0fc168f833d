// Package enforce runs each key's request once and replays its answer. The
// gateway's enforce mode and package idempotency are both thin layers over it.
package enforce

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"go.opentelemetry.io/otel/trace"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/replaycache"
	"github.com/idemesh/idemesh/internal/request/tracing"
)

const (
	// The server gives up on a statement before we do, so that its outcome is known.
	// Only a commit that waits for a standby outlasts these.
	lockTimeout      = time.Second
	statementTimeout = 4 * time.Second
	databaseTimeout  = 6 * time.Second

	checkSpan, commitSpan = "db.idempotency.check", "transaction.commit"
)

// Options are an Engine's parts. All are required.
type Options struct {
	Config  *config.Config
	Store   *ledger.Store
	Router  *forward.Router
	Serving *claim.Serving
	Metrics *Metrics
	Tracer  trace.Tracer
	Logger  *slog.Logger
}

// Engine is what a process's routes share. It is safe for concurrent use.
type Engine struct {
	Options
	// pool reads and claims keys, and runsPool renews and ends the claims, so that no number of new requests holds up one that is running.
	pool, runsPool *pgxpool.Pool
	cache          *replaycache.Cache
	bidder         *quorum.Bidder
	// tables has the *claim.Rows of each route's table, by its label.
	tables sync.Map

	// life ends with Close, and with it the tasks that outlive their requests.
	life           context.Context
	stop           context.CancelFunc
	tasks, caching sync.WaitGroup
	// closing keeps a task from starting while Close waits for them.
	closing sync.Mutex
}

// New returns an engine, which must be closed.
func New(ctx context.Context, opts Options) (_ *Engine, err error) {
	e := &Engine{Options: opts}
	if e.pool, err = db.Connect(ctx, opts.Config.Local().Database, forRequests); err != nil {
		return nil, err
	}
	if e.runsPool, err = db.Connect(ctx, opts.Config.Local().Database, forRequests); err != nil {
		e.pool.Close()
		return nil, err
	}
	e.bidder = opts.Router.NewBidder(e.pool)
	e.life, e.stop = context.WithCancel(context.WithoutCancel(ctx))
	if opts.Config.Cache.Redis != "" {
		e.cache, err = replaycache.New(replaycache.Options{
			Settings: opts.Config.Cache, Secret: opts.Config.Secret, Store: opts.Store, Read: e.read, Metrics: opts.Metrics.cache, Tracer: opts.Tracer, Logger: opts.Logger,
		})
		if err != nil {
			e.Close()
			return nil, err
		}
		e.caching.Go(func() { e.cache.Run(e.life) })
	}
	return e, nil
}

func forRequests(settings *pgxpool.Config) {
	settings.MinConns = 1 // Postgres may have none to give by the time that an answer must be stored.
	params := settings.ConnConfig.RuntimeParams
	params["lock_timeout"], params["statement_timeout"] = fmt.Sprint(lockTimeout.Milliseconds()), fmt.Sprint(statementTimeout.Milliseconds())
	// A request runs on the strength of its claim, so that must outlive a crash or a promotion.
	params["synchronous_commit"] = "on"
	// Every statement finds one row by its key; planning each would cost more than running it.
	params["plan_cache_mode"], params["enable_seqscan"] = "force_generic_plan", "off"
}

// Use refuses a table that lacks what the engine needs.
func (e *Engine) Use(label string) error {
	if _, used := e.tables.Load(label); used {
		return nil
	}
	rows, err := claim.New(claim.Careful(e.pool, databaseTimeout), e.Store, label)
	if err == nil {
		e.tables.Store(label, rows)
	}
	return e.Store.Table(label).Mapping.Blame(err)
}

// rows returns the table of a route's key.
func (e *Engine) rows(key keytable.Key) *claim.Rows {
	rows, _ := e.tables.Load(key.Label())
	return rows.(*claim.Rows)
}

// runs is rows for a claim that has been made.
func (e *Engine) runs(key keytable.Key) *claim.Rows {
	return e.rows(key).On(claim.Careful(e.runsPool, databaseTimeout))
}

// Close gives up on the outcomes that could not be stored yet. Stop serving first.
func (e *Engine) Close() {
	e.closing.Lock()
	e.stop()
	e.closing.Unlock()
	e.tasks.Wait()
	e.caching.Wait()
	if e.cache != nil {
		e.cache.Close()
	}
	e.bidder.Close()
	e.pool.Close()
	e.runsPool.Close()
}

// CloseWhenStored is Close, but first goes on trying to store those outcomes until ctx ends.
func (e *Engine) CloseWhenStored(ctx context.Context) {
	defer context.AfterFunc(ctx, e.stop)()
	e.tasks.Wait()
	e.Close()
}

func (e *Engine) background(task func()) {
	e.closing.Lock()
	defer e.closing.Unlock()
	if e.life.Err() == nil {
		e.tasks.Go(task)
	}
}

// queryContext bounds a call to the database, and shields it from a client that leaves.
func queryContext(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), databaseTimeout)
}

// traced runs a query under its deadline and a span of that name.
func (e *Engine) traced(ctx context.Context, name string, do func(context.Context) error) error {
	ctx, cancel := queryContext(ctx)
	defer cancel()
	ctx, span := e.Tracer.Start(ctx, name)
	err := db.Patiently(ctx, func() error { return do(ctx) })
	tracing.End(span, err)
	return err
}

// read returns the key's row from Postgres, or nil.
func (e *Engine) read(ctx context.Context, key keytable.Key) (row *claim.Row, err error) {
	err = e.traced(ctx, checkSpan, func(ctx context.Context) error {
		row, err = e.rows(key).Read(ctx, key)
		return err
	})
	return row, err
}

// lookUp is read through the cache, if there is one.
func (e *Engine) lookUp(ctx context.Context, key keytable.Key) (*claim.Row, error) {
	if e.cache != nil {
		return e.cache.Lookup(context.WithoutCancel(ctx), key)
	}
	return e.read(ctx, key)
}

// phase is Row.Phase, except that a run of this process never lapses, and that a drained region's does even if that region is not heard.
func (e *Engine) phase(row *claim.Row) claim.Phase {
	if e.Serving.Has(row) {
		return claim.Running
	}
	if row != nil && e.Router.Overrides.State().Targets[row.Region] != "" {
		abandoned := *row
		abandoned.Heard = row.Now
		row = &abandoned
	}
	return row.Phase(e.Config.Lease)
}

// origin returns the region where a row's request ran. An answered row no longer says so itself.
func (e *Engine) origin(ctx context.Context, row *claim.Row) (string, error) {
	if row.Region != "" {
		return row.Region, nil
	}
	ctx, cancel := queryContext(ctx)
	defer cancel()
	records, err := e.Store.Fetch(ctx, row.Key)
	if err != nil || records[0].Shown == nil {
		return e.Config.Region, err
	}
	return records[0].Shown.Origin, nil
}
