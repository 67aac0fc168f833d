package compensation

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db/verdicts"
)

// Count is the items that an action would change, if it were taken on all that match a filter.
type Count struct {
	Total int64 `json:"total"`
	// Groups come largest first.
	Groups []Group `json:"groups"`
	// Selection stands for these items as they are now, in a BulkDecision.
	Selection string `json:"selection"`
}

// Group is items that are alike.
type Group struct {
	Reason     string `json:"reason"`
	Kind       string `json:"kind"`
	State      State  `json:"state"`
	Overturned bool   `json:"overturned"`
	Restored   bool   `json:"restored"`
	Count      int64  `json:"count"`
}

// BulkDecision takes the action of a Count.
type BulkDecision struct {
	Selection string `json:"selection"`
	Actor     string `json:"actor"`
	Note      string `json:"note"`
}

// BulkResult says what has become of the counted items.
type BulkResult struct {
	// Decided counts this call's, and DecidedInAll also those of earlier calls, whose answers may have been lost.
	Decided      int64 `json:"decided"`
	DecidedInAll int64 `json:"decided_in_all"`
	// Skipped are the others. They had changed, or were being delivered.
	Skipped int64 `json:"skipped"`
	// Unfinished is set if the time was up. Repeat the call to go on.
	Unfinished bool `json:"-"`
}

// selection is what a Count saw. An item whose verdict or state has changed after AsOf is not in it.
type selection struct {
	ID     string
	Region string
	Action Action
	Filter Filter
	AsOf   time.Time
	Total  int64
}

// bulkBatch bounds how many items one transaction locks against merges.
const bulkBatch = 500

// Count changes nothing. Of the filter, it ignores the paging.
func (q *Queue) Count(ctx context.Context, action Action, f Filter) (c Count, err error) {
	f.Cursor, f.Limit, f.Brief = "", 0, false
	s := selection{ID: rand.Text(), Action: action, Filter: f}
	if err := s.check(); err != nil {
		return c, err
	}
	if s.Region, err = q.region(ctx); err != nil {
		return c, err
	}
	if s.AsOf, err = verdicts.CommittedUntil(ctx, q.pool); err != nil {
		return c, err
	}
	// A colleague's decision from before that time would otherwise be overruled without having been shown.
	if _, err := q.pool.Exec(ctx, "SELECT pg_advisory_xact_lock($1)", decidingLock); err != nil {
		return c, err
	}
	where, args := s.where()
	rows, _ := q.pool.Query(ctx, `SELECT reason, kind, state, overturned, restored, count(*) FROM idemesh.compensations c
		WHERE `+where+` GROUP BY 1, 2, 3, 4, 5 ORDER BY 6 DESC, 1, 2, 3, 4, 5`, pgx.QueryExecModeCacheDescribe, args)
	if c.Groups, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Group]); err != nil {
		return c, fmt.Errorf("count the compensations: %w", err)
	}
	for _, group := range c.Groups {
		s.Total += group.Count
	}
	encoded, err := json.Marshal(s)
	c.Total, c.Selection = s.Total, base64.RawURLEncoding.EncodeToString(encoded)
	return c, err
}

// DecideAll decides what was counted and has not changed since, with an audit
// entry for each item. It commits batch by batch, and is safe to repeat. Unless
// stopAt is zero, it starts no batch after that time but the first.
func (q *Queue) DecideAll(ctx context.Context, d BulkDecision, stopAt time.Time) (r BulkResult, err error) {
	who := Decision{Actor: d.Actor, Note: d.Note}
	if err := who.check(); err != nil {
		return r, err
	}
	s, err := q.readSelection(ctx, d.Selection)
	if err != nil {
		return r, err
	}
	for !r.Unfinished {
		decided, err := q.decideBatch(ctx, s, who)
		if err != nil {
			return r, fmt.Errorf("%d were decided, and the rest were not: %w", r.Decided, err)
		}
		r.Decided += decided
		if decided < bulkBatch {
			break
		}
		r.Unfinished = !stopAt.IsZero() && time.Now().After(stopAt)
	}
	err = q.pool.QueryRow(ctx, "SELECT count(*) FROM idemesh.audit WHERE selection = $1", s.ID).Scan(&r.DecidedInAll)
	r.Skipped = max(0, s.Total-r.DecidedInAll)
	return r, err
}

// decideBatch needs no cursor: each item that it decides leaves the selection.
func (q *Queue) decideBatch(ctx context.Context, s selection, who Decision) (decided int64, err error) {
	where, args := s.where()
	err = pgx.BeginFunc(ctx, q.pool, func(tx pgx.Tx) error {
		// A repeat waits for an earlier call's batch, or it would count that as skipped.
		if _, err := tx.Exec(ctx, "SELECT pg_advisory_xact_lock(hashtextextended($1, 0))", s.ID); err != nil {
			return err
		}
		rows, _ := tx.Query(ctx, fmt.Sprintf(`SELECT id, state, overturned FROM idemesh.compensations c
			WHERE %s AND leased_until <= statement_timestamp() LIMIT %d FOR NO KEY UPDATE SKIP LOCKED`, where, bulkBatch), pgx.QueryExecModeCacheDescribe, args)
		batch, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (i Item, err error) {
			err = row.Scan(&i.ID, &i.State, &i.Overturned)
			return i, err
		})
		if err == nil {
			decided, err = apply(ctx, tx, s, who, batch...)
		}
		return err
	})
	return decided, err
}

func (q *Queue) readSelection(ctx context.Context, text string) (s selection, err error) {
	encoded, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || json.Unmarshal(encoded, &s) != nil || s.check() != nil || s.AsOf.IsZero() || s.Filter.Cursor != "" {
		return s, badRequest("selection must be the one that the count gave")
	}
	here, err := q.region(ctx)
	if err == nil && here != s.Region {
		err = badRequest("the selection was counted in %.40q, and this is %s; count again here", s.Region, here)
	}
	return s, err
}

func (q *Queue) region(ctx context.Context) (name string, err error) {
	err = q.pool.QueryRow(ctx, "SELECT name FROM idemesh.region").Scan(&name)
	return name, err
}

func (s selection) check() error {
	if err := s.Action.check(); err != nil {
		return err
	}
	return s.Filter.check(itemKinds)
}

func (s selection) where() (string, pgx.NamedArgs) {
	// A finished item is open only while it is overturned.
	var from []string
	for _, state := range []State{Queued, Held, Dead, Done, Dismissed} {
		_, refused := Item{State: state, Overturned: true}.after(s.Action)
		// A retry leaves a queued item as it is, so it would be taken again and again.
		if refused == nil && (s.Action != Retry || state != Queued) {
			from = append(from, string(state))
		}
	}
	conditions := append(items.conditions(s.Filter), isOpen, "state = ANY (@from)", judgedAt+" <= @as_of")
	if s.Filter.Key != "" {
		conditions = append(conditions, fmt.Sprintf("(id = @key OR @key = ANY (key_parts[:%d]))", searchedParts))
	}
	args := s.Filter.args()
	args["from"], args["as_of"] = from, s.AsOf
	return strings.Join(conditions, " AND "), args
}
