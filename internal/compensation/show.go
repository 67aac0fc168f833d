package compensation

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
)

// Conflict returns one conflict.
func (q *Queue) Conflict(ctx context.Context, id string) (Conflict, error) {
	conflict, err := conflicts.one(ctx, q.pool, id, "")
	if errors.Is(err, pgx.ErrNoRows) {
		err = problem.New(http.StatusNotFound, "not-found", "this region has no conflict %q; `idemesh conflicts list` gives the ids", id)
	}
	return conflict, err
}

// Item returns one compensation with its history.
func (q *Queue) Item(ctx context.Context, id string) (detail Detail, err error) {
	snapshot := pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly}
	err = pgx.BeginTxFunc(ctx, q.pool, snapshot, func(tx pgx.Tx) error {
		detail, err = readDetail(ctx, tx, id)
		return err
	})
	return detail, err
}

// effectsSQL selects the Effects of the item c.
const effectsSQL = `coalesce(idemesh.effect_of(c.key_parts, c.effect, c.loser) ->> 'id', ''),
	coalesce(idemesh.effect_of(c.key_parts, c.standing, CASE WHEN c.effect IS NULL THEN c.winner END) ->> 'id', '')`

// KeyItem is the little of a compensation that a key's history shows.
type KeyItem struct {
	ID         string    `json:"id"`
	Kind       string    `json:"kind"`
	State      State     `json:"state"`
	Reason     string    `json:"reason"`
	Overturned bool      `json:"overturned"`
	DecidedBy  string    `json:"decided_by,omitempty"`
	CreatedAt  time.Time `json:"created_at"`
	StateSince time.Time `json:"state_since"`
	// Loser is the region where the execution to undo ran.
	Loser string `json:"loser"`
	Effects
	// Listed is the state in which the provider lists the effect, if it does.
	Listed string `json:"listed,omitempty"`
	UndoID string `json:"undo_id,omitempty"`
	// Decisions are the approvals, retries and dismissals, oldest first.
	Decisions []AuditEntry `json:"decisions,omitempty"`
}

// OfKey returns a key's compensations, oldest first.
func (q *Queue) OfKey(ctx context.Context, key keytable.Key) ([]KeyItem, error) {
	rows, _ := q.pool.Query(ctx, `SELECT id, kind, state, reason, overturned, coalesce(decided_by, ''), created_at, state_since,
			coalesce(loser ->> 'region', ''), `+effectsSQL+`, coalesce(effect ->> 'state', ''), coalesce(undo_id, ''),
			(SELECT jsonb_agg(a ORDER BY a.id) FROM idemesh.audit a WHERE compensation_id = c.id AND action IN ('approve', 'retry', 'dismiss'))
		FROM idemesh.compensations c WHERE key_parts = $1 ORDER BY seq`, key.Stored())
	return pgx.CollectRows(rows, pgx.RowToStructByPos[KeyItem])
}

// Listed returns the effects that the provider has last listed for a key, if it has been asked.
func (q *Queue) Listed(ctx context.Context, key keytable.Key) (effects []provider.Effect, err error) {
	err = q.pool.QueryRow(ctx, "SELECT (SELECT effects FROM idemesh.inquiries WHERE key_hash = idemesh.key_hash($1))", key.Stored()).Scan(&effects)
	return effects, err
}

func (l listing[T]) one(ctx context.Context, db keytable.Querier, id, locking string) (found T, err error) {
	if err := checkText("id", id, 100); err != nil {
		return found, err
	}
	rows, _ := db.Query(ctx, fmt.Sprintf("SELECT %s, %s FROM %s c WHERE c.id = $1 %s", l.columns, wholePair, l.table, locking), id)
	return pgx.CollectOneRow(rows, l.scan)
}

func readItem(ctx context.Context, tx pgx.Tx, id, locking string) (Item, error) {
	item, err := items.one(ctx, tx, id, locking)
	if errors.Is(err, pgx.ErrNoRows) {
		err = problem.New(http.StatusNotFound, "not-found",
			"this region has no compensation %q; each is kept by the region whose execution lost, and `idemesh compensations list` gives the ids", id)
	}
	return item, err
}

func readDetail(ctx context.Context, tx pgx.Tx, id string) (Detail, error) {
	item, err := readItem(ctx, tx, id, "")
	if err != nil {
		return Detail{}, err
	}
	d := Detail{Item: item, Actions: item.actions()}
	var batch pgx.Batch
	batch.Queue(`SELECT coalesce((SELECT rule FROM idemesh.conflicts WHERE id = $1), ''),
		ARRAY(SELECT region FROM idemesh.awaited_peers() WHERE $2 AND heard_until <= c.judged_at ORDER BY region), `+effectsSQL+`
		FROM idemesh.compensations c WHERE id = $1`,
		item.ID, item.State == Queued || item.State == Held,
	).QueryRow(func(row pgx.Row) error { return row.Scan(&d.Rule, &d.AwaitedPeers, &d.Undoes, &d.Leaves) })
	batch.Queue(`SELECT number, via, kind, reason, started_at, finished_at, outcome, coalesce(status, 0), detail
		FROM idemesh.attempts WHERE compensation_id = $1 ORDER BY number`, item.ID).Query(into(&d.Attempts))
	batch.Queue(`SELECT operation, "row", written_at FROM idemesh.evidence WHERE compensation_id = $1 ORDER BY id`, item.ID).Query(into(&d.Evidence))
	batch.Queue(`SELECT at, action, actor, from_state, to_state, note
		FROM idemesh.audit WHERE compensation_id = $1 ORDER BY id`, item.ID).Query(into(&d.Audit))
	batch.Queue(`SELECT answered_at, coalesce(effects, '[]'), failure FROM idemesh.inquiries WHERE key_hash = idemesh.key_hash($1)`, item.Joined().Stored()).Query(func(rows pgx.Rows) error {
		found, err := pgx.CollectRows(rows, pgx.RowToAddrOfStructByPos[Inquiry])
		if len(found) > 0 {
			d.Provider = found[0]
		}
		return err
	})
	if err := tx.SendBatch(ctx, &batch).Close(); err != nil {
		return d, fmt.Errorf("read a compensation's history: %w", err)
	}
	return d, nil
}

func into[T any](all *[]T) func(pgx.Rows) error {
	return func(rows pgx.Rows) (err error) {
		*all, err = pgx.CollectRows(rows, pgx.RowToStructByPos[T])
		return err
	}
}
