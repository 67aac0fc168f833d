package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// pair is two fresh servers, and one contender's way of replicating between them.
type pair struct {
	contender
	source, target pgserver.Database
	// mesh is nil unless the contender is idemesh. Then from and to are its regions.
	mesh     *localmesh.Mesh
	from, to *localmesh.Region
	// prepare does what is not timed of setting replication up, and begin starts the first copy.
	prepare, begin, pause, resume func(context.Context) error
	// copied is true in the target once the first copy is done.
	copied string
	// settled, if set, is true in the target once it has done what a drain leaves for later.
	settled string
	close   func() error
}

func (c contender) newPair(ctx context.Context) (*pair, error) {
	if c.isMesh() {
		return c.newMeshPair(ctx, direct)
	}
	return c.newSubscriptionPair(ctx)
}

// onPairs gives each contender, in each round, a fresh pair that replicates already.
func (b *bench) onPairs(ctx context.Context, contenders []contender, use func(*pair) error) error {
	return b.alternate(contenders, func(c contender) error {
		p, err := c.newPair(ctx)
		if err != nil {
			return err
		}
		if err = p.start(ctx); err == nil {
			err = use(p)
		}
		return errors.Join(err, p.close())
	})
}

// start sets replication going, and sends some keys through it, so that no plan is made for an empty table.
func (p *pair) start(ctx context.Context) error {
	if err := errors.Join(stockWAL(ctx, p.source, p.target), p.prepare(ctx)); err != nil {
		return err
	}
	if err := p.follow(ctx); err != nil {
		return err
	}
	if err := writeKeys(ctx, p.source, -2000, -1, 1); err != nil {
		return err
	}
	return errors.Join(p.catchUp(ctx), quiesce(ctx, p.source, p.target))
}

// follow returns once the target is copied and follows the source.
func (p *pair) follow(ctx context.Context) error {
	if err := p.begin(ctx); err != nil {
		return err
	}
	if err := await(ctx, p.target, p.copied); err != nil {
		return err
	}
	return p.catchUp(ctx)
}

// firstCopy times follow, for a source that has rows.
func (p *pair) firstCopy(ctx context.Context) (time.Duration, error) {
	if err := errors.Join(p.prepare(ctx), quiesce(ctx, p.source, p.target)); err != nil {
		return 0, err
	}
	start := time.Now()
	err := p.follow(ctx)
	return time.Since(start), err
}

// catchUp writes a key and waits for it in the target.
func (p *pair) catchUp(ctx context.Context) error {
	key := fmt.Sprintf("'probe %d'", time.Now().UnixNano())
	if err := p.source.Exec(ctx, pgserver.App, claimSQL(key)+"; "+completeSQL(key)); err != nil {
		return err
	}
	return await(ctx, p.target, "EXISTS (SELECT FROM idempotency_keys WHERE (tenant_id, scope, key) = ('tenant', 'payments', "+key+"))")
}

// patience bounds a wait for replication.
const patience = 10 * time.Minute

func await(ctx context.Context, db pgserver.Database, condition string) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	conn, err := pgx.Connect(ctx, db.URL(pgserver.Superuser))
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	for start, holds := time.Now(), false; ; {
		if err = conn.QueryRow(ctx, "SELECT "+condition).Scan(&holds); err != nil || holds {
			break
		}
		// Asking takes from the cores that are being measured. This errs by 1% at most.
		time.Sleep(max(10*time.Millisecond, time.Since(start)/100))
	}
	if err != nil {
		log := db.Server.Log()
		return fmt.Errorf("wait until %s: %w; the server's log ends:\n%s", condition, err, log[max(0, len(log)-1500):])
	}
	return nil
}

func value[V any](ctx context.Context, db pgserver.Database, sql string) (v V, err error) {
	conn, err := pgx.Connect(ctx, db.URL(pgserver.Superuser))
	if err != nil {
		return v, err
	}
	defer conn.Close(ctx)
	err = conn.QueryRow(ctx, sql).Scan(&v)
	return v, err
}

// checkEqual does not wait, so a contender cannot finish its work outside the time taken.
func (p *pair) checkEqual(ctx context.Context) error {
	const digest = `SELECT format('%s rows, hash %s', count(*), sum(hashtextextended(
		ROW(tenant_id, scope, key, request_hash, response, status_code, state, created_at, completed_at, expires_at)::text, 0))) FROM idempotency_keys`
	got, err := value[string](ctx, p.target, digest)
	if err != nil {
		return err
	}
	want, err := value[string](ctx, p.source, digest)
	if err == nil && got != want {
		return fmt.Errorf("the target has %s, and the source %s", got, want)
	}
	return err
}
