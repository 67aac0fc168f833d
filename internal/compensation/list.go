package compensation

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"strings"

	"github.com/jackc/pgx/v5"
)

// listing is how one of the two tables is paged through.
type listing[T any] struct {
	table, timeColumn string
	kinds             []string
	// columns are read from the alias c, and followed by those of a Pair.
	columns  string
	scan     pgx.RowToFunc[T]
	position func(T) position
}

var conflicts = listing[Conflict]{
	table: "idemesh.conflicts", timeColumn: "detected_at", kinds: conflictKinds,
	columns: "c.id, c.seq, c.kind, c.rule, c.detected_at",
	scan: func(row pgx.CollectableRow) (c Conflict, err error) {
		err = row.Scan(&c.ID, &c.seq, &c.Kind, &c.Rule, &c.DetectedAt, &c.Key, &c.KeyParts, &c.Loser, &c.Winner)
		c.Split()
		return c, err
	},
	position: func(c Conflict) position { return position{c.DetectedAt, c.seq} },
}

var items = listing[Item]{
	table: "idemesh.compensations", timeColumn: "created_at", kinds: itemKinds,
	columns: `c.id, c.seq, c.kind, c.state, c.reason, ` + waitingFor + `,
		c.created_at, ` + judgedAt + `, c.state_since, nullif(c.due_at, '-infinity'), c.attempts, coalesce(c.decided_by, ''),
		c.overturned, coalesce(c.later_verdict, ''), c.restored, c.effect, c.standing, coalesce(c.undo_id, ''), c.manual`,
	scan: func(row pgx.CollectableRow) (i Item, err error) {
		err = row.Scan(&i.ID, &i.seq, &i.Kind, &i.State, &i.Reason, &i.WaitingFor,
			&i.CreatedAt, &i.JudgedAt, &i.StateSince, &i.NextAttemptAt, &i.AttemptCount, &i.DecidedBy,
			&i.Overturned, &i.LaterVerdict, &i.Restored, &i.Effect, &i.Standing, &i.UndoID, &i.Manual, &i.Key, &i.KeyParts, &i.Loser, &i.Winner)
		i.Split()
		return i, err
	},
	position: func(i Item) position { return position{i.CreatedAt, i.seq} },
}

const (
	wholePair = "c.key, c.key_parts, c.loser, c.winner"
	briefPair = "c.key, c.key_parts, c.loser - 'row', c.winner - 'row'"
	// judgedAt counts all that may reverse a person's decision: a verdict, a change of state, and a late write. Recording
	// that does not touch the item: capture would have to wait for its lock.
	judgedAt = "greatest(c.judged_at, c.state_since, (SELECT max(written_at) FROM idemesh.evidence WHERE compensation_id = c.id))"
	// waitingFor says more of an item that waits for the provider than the gate does.
	waitingFor = `(SELECT coalesce(CASE WHEN c.state = 'held' OR gate = 'provider' THEN (
			SELECT nullif(i.waiting_for, '') FROM idemesh.inquiries i WHERE i.key_hash = idemesh.key_hash(c.key_parts) AND idemesh.asks_provider(c.key_parts)) END, gate, '')
		FROM (SELECT (SELECT g.waiting_for FROM idemesh.gate g WHERE g.id = c.id) OFFSET 0) asked (gate))`
	// isOpen is the predicate of the index compensations_open.
	isOpen = "(state IN ('queued', 'held', 'dead') OR overturned)"
	// searchedParts is how many key columns have an index.
	searchedParts = 4
	// exportPage bounds an export's memory.
	exportPage = 200
)

// Conflicts returns a page of the conflicts that this region has seen.
func (q *Queue) Conflicts(ctx context.Context, f Filter) (Page[Conflict], error) {
	if f.State != "" || f.Reason != "" {
		return Page[Conflict]{}, badRequest("conflicts have no state or reason; list compensations for those")
	}
	return conflicts.page(ctx, q, f)
}

// Items returns a page of this region's compensations.
func (q *Queue) Items(ctx context.Context, f Filter) (Page[Item], error) {
	return items.page(ctx, q, f)
}

// All yields every match of Queue.Conflicts or Queue.Items, and stops at the
// first error. It holds no transaction open between pages.
func All[T any](ctx context.Context, list func(context.Context, Filter) (Page[T], error), f Filter) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for f.Limit = exportPage; ; {
			page, err := list(ctx, f)
			if err != nil {
				yield(*new(T), err)
				return
			}
			for _, item := range page.Items {
				if !yield(item, nil) {
					return
				}
			}
			if f.Cursor = page.Next; f.Cursor == "" {
				return
			}
		}
	}
}

func (l listing[T]) page(ctx context.Context, q *Queue, f Filter) (page Page[T], err error) {
	if err := f.check(l.kinds); err != nil {
		return page, err
	}
	limit := cmp.Or(f.Limit, DefaultLimit)
	args := f.args()
	if f.Cursor != "" {
		after, err := parseCursor(f.Cursor)
		if err != nil {
			return page, err
		}
		args["at"], args["seq"] = after.at, after.seq
	}
	pair := wholePair
	if f.Brief {
		pair = briefPair
	}
	sql := fmt.Sprintf("SELECT %s, %s FROM (SELECT * FROM %s WHERE seq = ANY (ARRAY(%s)) %s) c %[5]s", l.columns, pair, l.table, l.matches(f, limit+1), l.newest(limit+1))
	// A prepared statement's generic plan could not tell a rare value from a common one.
	rows, _ := q.pool.Query(ctx, sql, pgx.QueryExecModeCacheDescribe, args)
	if page.Items, err = pgx.CollectRows(rows, l.scan); err != nil {
		return page, fmt.Errorf("read %s: %w", l.table, err)
	}
	if len(page.Items) > limit {
		page.Items = page.Items[:limit]
		page.Next = l.position(page.Items[limit-1]).cursor()
	}
	if f.Cursor == "" {
		page.Total = len(page.Items)
		if page.Next != "" {
			err = q.pool.QueryRow(ctx, fmt.Sprintf("SELECT least(count(*), %d) FROM (%s) m", MaxTotal, l.matches(f, MaxTotal)), pgx.QueryExecModeCacheDescribe, args).Scan(&page.Total)
		}
	}
	return page, err
}

func (l listing[T]) newest(limit int) string {
	return fmt.Sprintf("ORDER BY %s DESC, seq DESC LIMIT %d", l.timeColumn, limit)
}

// matches selects the seq of the newest limit matches, and perhaps of some more.
func (l listing[T]) matches(f Filter, limit int) string {
	// Each way to match is a branch of its own, as no index serves an OR in order.
	matches := []string{"true"}
	if f.Key != "" {
		matches = []string{"id = @key"}
		for part := 1; part <= searchedParts; part++ {
			matches = append(matches, fmt.Sprintf("hashtextextended(key_parts[%d], 0) = hashtextextended(@key, 0)", part))
		}
	}
	var branches []string
	for _, match := range matches {
		where := strings.Join(append(l.conditions(f), match), " AND ")
		branches = append(branches, fmt.Sprintf("(SELECT seq FROM %s WHERE %s %s)", l.table, where, l.newest(limit)))
	}
	return strings.Join(branches, " UNION ")
}

func (f Filter) args() pgx.NamedArgs {
	return pgx.NamedArgs{"table": f.Table, "key": f.Key, "kind": f.Kind, "state": string(f.State), "reason": f.Reason, "since": f.Since, "until": f.Until}
}

func (l listing[T]) conditions(f Filter) (all []string) {
	when := func(asked bool, condition string) {
		if asked {
			all = append(all, condition)
		}
	}
	when(f.Table != "", "idemesh.label_of(key_parts) = @table")
	when(f.Kind != "", "kind = @kind")
	when(f.Reason != "", "reason = @reason")
	when(f.State == Open, isOpen)
	when(f.State == Overturned, "overturned")
	when(f.State != "" && f.State != Open && f.State != Overturned, "state = @state")
	when(!f.Since.IsZero(), l.timeColumn+" >= @since")
	when(!f.Until.IsZero(), l.timeColumn+" < @until")
	when(f.Cursor != "", "("+l.timeColumn+", seq) < (@at, @seq)")
	return all
}
