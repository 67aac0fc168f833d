package chaos

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// application is one region's payment service. It knows nothing of idemesh.
// Each statement serves many keys, which keeps the load cheap.
type application struct {
	region  string
	pool    *pgxpool.Pool
	ledger  *ledger
	gateway string
}

const (
	tenant = "1"
	scope  = "pay"
	// ours matches the table, as t, to the keys in $1.
	ours = "t.tenant_id = '" + tenant + "' AND t.scope = '" + scope + "' AND t.key = ANY ($1)"
)

// keys runs a statement that returns keys. Without an answer it may or may not have committed.
func (a *application) keys(ctx context.Context, sql string, args ...any) (keys []string, answered bool) {
	rows, _ := a.pool.Query(ctx, sql, args...)
	keys, err := pgx.CollectRows(rows, pgx.RowTo[string])
	const serverGoingDown = "57P"
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok && !strings.HasPrefix(failure.Code, serverGoingDown) {
		a.ledger.write(func() { a.ledger.hindrances = append(a.ledger.hindrances, fmt.Sprintf("in %s: %v", a.region, failure)) })
	}
	return keys, err == nil
}

func columnsOf(runs []*run) (keys, ids, effects []string) {
	for _, r := range runs {
		keys, ids, effects = append(keys, r.key), append(ids, r.id), append(effects, r.effect)
	}
	return keys, ids, effects
}

// claim returns the runs that may go ahead: those whose key was free, failed or expired.
func (a *application) claim(ctx context.Context, keys []string, like run, ttl time.Duration) []*run {
	if len(keys) == 0 || a.pool.Ping(ctx) != nil {
		return nil
	}
	like.region = a.region
	runs := a.ledger.draft(keys, like)
	_, ids, _ := columnsOf(runs)
	won, answered := a.keys(ctx, `
		INSERT INTO idempotency_keys AS t (tenant_id, scope, key, request_hash, response, expires_at)
		SELECT '`+tenant+`', '`+scope+`', key, $3, jsonb_build_object('run', id), now() + $4::interval
		FROM unnest($1::text[], $2::text[]) given (key, id)
		ON CONFLICT (tenant_id, scope, key) DO UPDATE SET state = 'pending', status_code = NULL,
			request_hash = excluded.request_hash, response = excluded.response, expires_at = excluded.expires_at
		WHERE t.state = 'failed' OR t.expires_at <= now()
		RETURNING CASE WHEN t.xmax = 0 THEN '' ELSE 'over ' END || key`, keys, ids, like.request, ttl)
	if !answered {
		a.ledger.enter(runs)
		return nil
	}
	runs = slices.DeleteFunc(runs, func(r *run) bool {
		r.replaced = slices.Contains(won, "over "+r.key)
		return !r.replaced && !slices.Contains(won, r.key)
	})
	a.ledger.enter(runs)
	return runs
}

// settle writes the runs' outcome, and returns the keys for which that took effect.
func (a *application) settle(ctx context.Context, runs []*run, hit, miss outcome, sql string, args ...any) []string {
	if len(runs) == 0 {
		return nil
	}
	settling := time.Now()
	keys, answered := a.keys(ctx, sql, args...)
	a.ledger.write(func() {
		for _, r := range runs {
			r.settling, r.ended = settling, time.Now()
			if slices.Contains(keys, r.key) {
				r.outcome = hit
			} else if answered {
				r.outcome = miss
			}
		}
	})
	return keys
}

func (a *application) complete(ctx context.Context, runs []*run, guarded bool) []string {
	keys, ids, effects := columnsOf(runs)
	return a.settle(ctx, runs, stored, refused, `
		WITH written AS (
			UPDATE idempotency_keys t SET state = 'completed', status_code = 201, completed_at = now(), request_hash = $4,
				response = jsonb_build_object('run', given.id, 'charge_id', given.effect)
			FROM unnest($1::text[], $2::text[], $3::text[]) given (key, id, effect)
			WHERE `+ours+` AND t.key = given.key AND (t.state = 'pending' OR NOT $5)
			RETURNING t.key, t.state = 'completed' AND t.response ->> 'run' = given.id AS taken)
		SELECT key FROM written WHERE taken`, keys, ids, effects, requestOf(runs), guarded)
}

func requestOf(runs []*run) string {
	if len(runs) == 0 {
		return ""
	}
	return runs[0].request
}

func (a *application) fail(ctx context.Context, runs []*run) []string {
	keys, _, _ := columnsOf(runs)
	return a.settle(ctx, runs, harmless, harmless,
		"UPDATE idempotency_keys t SET state = 'failed', status_code = 402 WHERE "+ours+" AND t.state = 'pending' RETURNING key", keys)
}

const deleteInState = "DELETE FROM idempotency_keys t WHERE " + ours + " AND t.state = $2 RETURNING key"

func (a *application) release(ctx context.Context, runs []*run) {
	keys, _, _ := columnsOf(runs)
	a.settle(ctx, runs, harmless, harmless, deleteInState, keys, "pending")
}

// pay is the whole handler. It returns the keys that it completed.
func (a *application) pay(ctx context.Context, keys []string, like run, ttl time.Duration) []string {
	runs := a.claim(ctx, keys, like, ttl)
	a.ledger.charge(runs, false)
	return a.complete(ctx, runs, true)
}

func (a *application) completed(ctx context.Context, keys []string) []string {
	found, _ := a.keys(ctx, "SELECT key FROM idempotency_keys t WHERE "+ours+" AND t.state = 'completed'", keys)
	return found
}

// edit marks completed rows with the region's name, and keeps them for longer.
func (a *application) edit(ctx context.Context, keys []string) {
	a.ledger.note(keys, func(h *history) { h.edits = append(h.edits, a.region) })
	edited, _ := a.keys(ctx, `
		UPDATE idempotency_keys t SET response = response || jsonb_build_object('edit', $2::text), expires_at = expires_at + interval '1 hour'
		WHERE `+ours+` AND t.state = 'completed' RETURNING key`, keys, a.region)
	a.ledger.note(edited, func(h *history) { h.edited = true })
}

// forget deletes completed rows, and returns the keys of those that are surely gone.
func (a *application) forget(ctx context.Context, keys []string) []string {
	gone, answered := a.keys(ctx, deleteInState, keys, "completed")
	if !answered {
		a.ledger.note(keys, func(h *history) { h.ending = maybeDeleted })
	}
	a.ledger.note(gone, func(h *history) { h.ending = deleted })
	return gone
}
