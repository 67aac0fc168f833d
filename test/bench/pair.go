package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// The contenders.
const (
	idemesh   = "idemesh"
	native    = "native subscription"
	pglogical = "pglogical"
)

// pair is two fresh servers, and one contender's way of replicating between them.
type pair struct {
	source, target pgserver.Database
	// prepare does what is not timed of setting replication up, and begin starts the first copy.
	prepare, begin, pause, resume func(context.Context) error
	// copied is true in the target once the first copy is done.
	copied string
	// settle, if set, waits for what a drain leaves for later.
	settle func(context.Context) error
	close  func() error
	agents func() []*os.Process
}

// contenders leaves pglogical out where it is not installed.
func contenders(ctx context.Context) ([]string, error) {
	s, err := pgserver.Start(ctx, pgserver.Options{})
	if err != nil {
		return nil, err
	}
	all := []string{idemesh, native}
	if s.Exec(ctx, "SELECT 1 / count(*) FROM pg_available_extensions WHERE name = 'pglogical'") == nil {
		all = append(all, pglogical)
	}
	return all, s.Close()
}

func (b *bench) withPair(ctx context.Context, contender string, use func(*pair) error) error {
	var p *pair
	var err error
	if contender == idemesh {
		var m *meshPair
		if m, err = b.newMeshPair(ctx, direct); err == nil {
			p = &m.pair
		}
	} else {
		p, err = newSubscriptionPair(ctx, contender)
	}
	if err != nil {
		return err
	}
	return errors.Join(use(p), p.close())
}

// firstCopy returns how long it takes until the target is copied and follows the source.
func (p *pair) firstCopy(ctx context.Context) (time.Duration, error) {
	if err := errors.Join(p.prepare(ctx), quiesce(ctx, p.source, p.target)); err != nil {
		return 0, err
	}
	start := time.Now()
	if err := p.begin(ctx); err != nil {
		return 0, err
	}
	if err := await(ctx, p.target, p.copied); err != nil {
		return 0, err
	}
	err := p.catchUp(ctx)
	return time.Since(start), err
}

// drain returns how long it takes to apply what write adds while replication is paused.
func (p *pair) drain(ctx context.Context, write func() error) (time.Duration, error) {
	if err := p.pause(ctx); err != nil {
		return 0, err
	}
	if err := errors.Join(write(), quiesce(ctx, p.source, p.target)); err != nil {
		return 0, err
	}
	start := time.Now()
	if err := p.resume(ctx); err != nil {
		return 0, err
	}
	// The second key is written once the backlog is there, so it shows that the stream is live again.
	for range 2 {
		if err := p.catchUp(ctx); err != nil {
			return 0, err
		}
	}
	if p.settle != nil {
		if err := p.settle(ctx); err != nil {
			return 0, err
		}
	}
	took := time.Since(start)
	return took, p.checkEqual(ctx)
}

// catchUp writes a key and waits for it in the target.
func (p *pair) catchUp(ctx context.Context) error {
	key := fmt.Sprintf("'probe %d'", time.Now().UnixNano())
	if err := p.source.Exec(ctx, pgserver.App, claimSQL(key)+"; "+completeSQL(key)); err != nil {
		return err
	}
	return await(ctx, p.target, "EXISTS (SELECT FROM idempotency_keys WHERE (tenant_id, scope, key) = ('tenant', 'payments', "+key+"))")
}

func await(ctx context.Context, db pgserver.Database, condition string) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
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
