package chaos

import (
	"context"
	"errors"
	"fmt"
	"net/http"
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
	region         string
	pool           *pgxpool.Pool
	ledger         *ledger
	gateway, agent string
}

const (
	tenant = "1"
	scope  = "pay"
	// ours matches the table, as t, to the keys in $1.
	ours    = inScope + " AND t.key = ANY ($1)"
	inScope = "t.tenant_id = '" + tenant + "' AND t.scope = '" + scope + "'"
	// oursLocked is ours for a write. It locks the rows in key order, so that two writes cannot deadlock each other.
	oursLocked = inScope + " AND t.key = ANY (ARRAY(SELECT key FROM idempotency_keys t WHERE " + ours + " ORDER BY key FOR NO KEY UPDATE))"
	unfinished = "t.state NOT IN ('completed', 'failed')"
	// appSettings end the application's URL. A statement that waits this long for a lock has been waiting for a fault to end.
	appSettings = "&pool_max_conns=4&lock_timeout=10s&enable_seqscan=off"
	// ownColumns are those by which the application takes rows over and recovers them.
	ownColumns = `
		ALTER TABLE idempotency_keys ADD locked_at timestamptz, ADD owner text, ADD home text, ADD recovery text;
		CREATE INDEX ON idempotency_keys (locked_at) WHERE recovery <> '' AND state = 'pending'`
)

// query runs a statement that returns one text. Without an answer it may or may not have committed.
func (a *application) query(ctx context.Context, sql string, args ...any) (values []string, answered bool) {
	rows, _ := a.pool.Query(ctx, sql, args...)
	values, err := pgx.CollectRows(rows, pgx.RowTo[string])
	const serverGoingDown = "57P"
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok && !strings.HasPrefix(failure.Code, serverGoingDown) {
		a.ledger.write(func() { a.ledger.hindrances = append(a.ledger.hindrances, fmt.Sprintf("in %s: %v", a.region, failure)) })
	}
	return values, err == nil
}

// lookup is query for one that returns a key, a space and a value.
func (a *application) lookup(ctx context.Context, sql string, args ...any) (byKey map[string]string, answered bool) {
	lines, answered := a.query(ctx, sql, args...)
	byKey = make(map[string]string, len(lines))
	for _, line := range lines {
		key, value, _ := strings.Cut(line, " ")
		byKey[key] = value
	}
	return byKey, answered
}

func columnsOf(runs []*run) (keys, ids, effects []string) {
	for _, r := range runs {
		keys, ids, effects = append(keys, r.key), append(ids, r.id), append(effects, r.effect)
	}
	return keys, ids, effects
}

// begin drafts a run for each key, and returns those that a statement lets go ahead. The
// statement gets the keys and the runs' ids, and note gets what it returns for a run.
func (a *application) begin(ctx context.Context, keys []string, like run, note func(*run, string), sql string, args ...any) []*run {
	if len(keys) == 0 || a.pool.Ping(ctx) != nil {
		return nil
	}
	like.region = a.region
	runs := a.ledger.draft(keys, like)
	_, ids, _ := columnsOf(runs)
	won, answered := a.lookup(ctx, sql, append([]any{keys, ids}, args...)...)
	if !answered {
		a.ledger.enter(runs)
		return nil
	}
	runs = slices.DeleteFunc(runs, func(r *run) bool {
		value, ahead := won[r.key]
		note(r, value)
		return !ahead
	})
	a.ledger.enter(runs)
	return runs
}

// claim returns the runs that may go ahead: those whose key was free, failed or expired.
func (a *application) claim(ctx context.Context, keys []string, like run, ttl time.Duration) []*run {
	like.step = "pending"
	return a.begin(ctx, keys, like, func(r *run, replaced string) { r.replaced = replaced == "true" }, `
		INSERT INTO idempotency_keys AS t (tenant_id, scope, key, request_hash, response, expires_at, locked_at, owner, home, recovery)
		SELECT '`+tenant+`', '`+scope+`', key, $3, jsonb_build_object('run', id), now() + $4::interval, now(), id, $5, $6
		FROM unnest($1::text[], $2::text[]) given (key, id) ORDER BY given.key
		ON CONFLICT (tenant_id, scope, key) DO UPDATE SET state = 'pending', status_code = NULL,
			request_hash = excluded.request_hash, response = excluded.response, expires_at = excluded.expires_at,
			locked_at = excluded.locked_at, owner = excluded.owner, home = excluded.home, recovery = excluded.recovery
		WHERE t.state = 'failed' OR t.expires_at <= now()
		RETURNING key || ' ' || (t.xmax <> 0)`, like.request, ttl, a.region, like.recovery)
}

// takeover is what a run writes to make an unfinished row its own.
type takeover string

const (
	byLockTime takeover = "locked_at = now()"
	byOwner    takeover = "owner = given.id"
	byNextStep takeover = "state = 'booked'"
)

// takeOver returns a run for each unfinished row that has been locked for longer than stale.
func (a *application) takeOver(ctx context.Context, keys []string, how takeover, stale time.Duration) []*run {
	return a.begin(ctx, keys, run{}, func(r *run, found string) { r.claimer, r.found, _ = strings.Cut(found, " ") }, `
		WITH found AS (
			SELECT key, state FROM idempotency_keys t
			WHERE `+ours+` AND `+unfinished+` AND t.locked_at <= now() - $3::interval ORDER BY key FOR UPDATE SKIP LOCKED)
		UPDATE idempotency_keys t SET `+string(how)+` FROM unnest($1::text[], $2::text[]) given (key, id) JOIN found USING (key)
		WHERE `+ours+` AND t.key = given.key
		RETURNING concat_ws(' ', t.key, t.response ->> 'run', found.state)`, stale)
}

// advance records a step on the way to the outcome.
func (a *application) advance(ctx context.Context, runs []*run, step string) {
	keys, _, _ := columnsOf(runs)
	a.ledger.write(func() {
		for _, r := range runs {
			r.step = step
		}
	})
	a.query(ctx, "UPDATE idempotency_keys t SET state = $2 WHERE "+oursLocked+" AND "+unfinished+" RETURNING key", keys, step)
}

// touch is a duplicate that writes the row as it is, only to find it busy.
func (a *application) touch(ctx context.Context, keys []string) {
	a.query(ctx, "UPDATE idempotency_keys t SET state = state, locked_at = locked_at WHERE "+oursLocked+" RETURNING key", keys)
}

// end writes the runs' outcome, and returns the keys for which that took effect.
func (a *application) end(ctx context.Context, runs []*run, hit, miss outcome, sql string, args ...any) []string {
	if len(runs) == 0 {
		return nil
	}
	ending := time.Now()
	keys, answered := a.query(ctx, sql, args...)
	a.ledger.write(func() {
		for _, r := range runs {
			r.ending, r.ended = ending, time.Now()
			if slices.Contains(keys, r.key) {
				r.outcome = hit
			} else if answered {
				r.outcome = miss
			}
		}
	})
	return keys
}

// guard is the condition under which a handler stores its result.
type guard string

const (
	unguarded    guard = "true"
	ifUnfinished guard = unfinished
	ifOwner      guard = unfinished + " AND t.owner = given.id"
)

// complete stores the results of runs that are alike but for their keys.
func (a *application) complete(ctx context.Context, runs []*run, only guard) []string {
	if len(runs) == 0 {
		return nil
	}
	status := http.StatusCreated
	if runs[0].accepted {
		status = http.StatusAccepted
	}
	keys, ids, effects := columnsOf(runs)
	return a.end(ctx, runs, stored, refused, `
		WITH written AS (
			UPDATE idempotency_keys t SET state = 'completed', status_code = $5, completed_at = now(), request_hash = $4,
				response = jsonb_build_object('run', given.id, 'charge_id', given.effect)
			FROM unnest($1::text[], $2::text[], $3::text[]) given (key, id, effect)
			WHERE `+oursLocked+` AND t.key = given.key AND `+string(only)+`
			RETURNING t.key, t.state = 'completed' AND t.response ->> 'run' = given.id AS taken)
		SELECT key FROM written WHERE taken`, keys, ids, effects, runs[0].request, status)
}

// finish stores the provider's word on accepted runs, in the rows that name their charges.
func (a *application) finish(ctx context.Context, runs []*run, status int) {
	keys, _, effects := columnsOf(runs)
	finished, _ := a.query(ctx, `
		WITH written AS (
			UPDATE idempotency_keys t SET status_code = $3 WHERE `+oursLocked+` AND t.status_code = 202 AND t.response ->> 'charge_id' = ANY ($2)
			RETURNING key, status_code)
		SELECT key FROM written WHERE status_code = $3`, keys, effects, status)
	a.ledger.write(func() {
		for _, r := range runs {
			r.declined, r.final = status >= 400, slices.Contains(finished, r.key)
			a.ledger.provider.decide(r)
		}
	})
}

func (a *application) fail(ctx context.Context, runs []*run) []string {
	a.ledger.write(func() {
		for _, r := range runs {
			a.ledger.provider.decline(r)
		}
	})
	keys, _, _ := columnsOf(runs)
	return a.end(ctx, runs, harmless, harmless,
		"UPDATE idempotency_keys t SET state = 'failed', status_code = 402 WHERE "+oursLocked+" AND t.state = 'pending' RETURNING key", keys)
}

const deleteInState = "DELETE FROM idempotency_keys t WHERE " + oursLocked + " AND t.state = $2 RETURNING key"

func (a *application) release(ctx context.Context, runs []*run) {
	keys, _, _ := columnsOf(runs)
	a.end(ctx, runs, harmless, harmless, deleteInState, keys, "pending")
}

// start is the handler up to its charge.
func (a *application) start(ctx context.Context, keys []string, like run, ttl time.Duration) []*run {
	runs := a.claim(ctx, keys, like, ttl)
	a.ledger.charge(runs, newCharge)
	return runs
}

// pay is the whole handler. It returns the keys that it completed.
func (a *application) pay(ctx context.Context, keys []string, like run, ttl time.Duration) []string {
	return a.complete(ctx, a.start(ctx, keys, like, ttl), ifUnfinished)
}

// results returns the run that each completed row names.
func (a *application) results(ctx context.Context, keys []string) map[string]string {
	found, _ := a.lookup(ctx, "SELECT concat_ws(' ', key, response ->> 'run') FROM idempotency_keys t WHERE "+ours+" AND t.state = 'completed'", keys)
	return found
}

// change runs a statement on completed rows, and notes when, since a restore may undo it.
func (a *application) change(ctx context.Context, sql string, keys []string, arg string) (changed []string, answered bool) {
	from := time.Now()
	changed, answered = a.query(ctx, sql, keys, arg)
	a.ledger.note(keys, func(h *history) { h.changes = append(h.changes, span{a.region, from, time.Now()}) })
	return changed, answered
}

// edit marks completed rows with the region's name, and keeps them for longer.
func (a *application) edit(ctx context.Context, keys []string) {
	a.ledger.note(keys, func(h *history) { h.edits = append(h.edits, a.region) })
	edited, _ := a.change(ctx, `
		UPDATE idempotency_keys t SET response = response || jsonb_build_object('edit', $2::text), expires_at = expires_at + interval '1 hour'
		WHERE `+oursLocked+` AND t.state = 'completed' RETURNING key`, keys, a.region)
	a.ledger.note(edited, func(h *history) { h.edited = true })
}

// forget deletes completed rows, and returns the keys of those that are surely gone.
func (a *application) forget(ctx context.Context, keys []string) []string {
	gone, answered := a.change(ctx, deleteInState, keys, "completed")
	if !answered {
		a.ledger.note(keys, func(h *history) { h.firstUse = maybeDeleted })
	}
	a.ledger.note(gone, func(h *history) { h.firstUse = deleted })
	return gone
}
