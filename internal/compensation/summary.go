package compensation

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype/zeronull"
)

// Summary is the depth of the queue.
type Summary struct {
	Queued Backlog `json:"queued"`
	// Held needs a person. Settling is held too, but only until the provider has settled its key.
	Held       Backlog `json:"held"`
	Settling   Backlog `json:"settling"`
	Dead       Backlog `json:"dead"`
	Overturned int64   `json:"overturned"`
	// OverturnedSeconds is the longest that one has been so.
	OverturnedSeconds float64 `json:"overturned_seconds"`
	// ByTable divides the four backlogs, and leaves out what is zero.
	ByTable []TableCount `json:"by_table,omitempty"`
}

// TableCount is the number of one table's items in one state.
type TableCount struct {
	Table string `json:"table"`
	State State  `json:"state"`
	Count int64  `json:"count"`
}

// Settling is no state of an item, only a part of the Summary.
const Settling State = "settling"

// Backlog is the items in one state.
type Backlog struct {
	Count int64 `json:"count"`
	// OldestSeconds is the longest that one of them has been in that state.
	OldestSeconds float64 `json:"oldest_seconds"`
}

// Summary counts what is open. Its cost does not grow with what is finished.
func (q *Queue) Summary(ctx context.Context) (s Summary, err error) {
	rows, _ := q.pool.Query(ctx, `
		SELECT CASE WHEN state = 'held' AND (SELECT provider FROM idemesh.region) AND idemesh.asks_provider(key_parts) AND NOT EXISTS (
				SELECT FROM idemesh.inquiries i WHERE i.key_hash = idemesh.key_hash(c.key_parts) AND i.settled_at >= c.state_since OFFSET 0)
			THEN 'settling' ELSE state END,
			idemesh.label_of(key_parts), count(*), greatest(date_part('epoch', statement_timestamp() - min(state_since)), 0), count(*) FILTER (WHERE overturned)
		FROM idemesh.compensations c WHERE `+isOpen+` GROUP BY 1, 2 ORDER BY 2, 1`)
	sums := map[State]*Backlog{Queued: &s.Queued, Held: &s.Held, Settling: &s.Settling, Dead: &s.Dead}
	var state State
	var label string
	var backlog Backlog
	var overturned int64
	_, err = pgx.ForEachRow(rows, []any{&state, &label, &backlog.Count, &backlog.OldestSeconds, &overturned}, func() error {
		s.Overturned += overturned
		if sum := sums[state]; sum != nil {
			sum.Count, sum.OldestSeconds = sum.Count+backlog.Count, max(sum.OldestSeconds, backlog.OldestSeconds)
			s.ByTable = append(s.ByTable, TableCount{label, state, backlog.Count})
		}
		return nil
	})
	if err == nil && s.Overturned > 0 {
		err = q.pool.QueryRow(ctx, `SELECT date_part('epoch', statement_timestamp() - min(coalesce((
			SELECT max(at) FROM idemesh.audit WHERE compensation_id = c.id AND action = 'overturn'), state_since))) FROM idemesh.compensations c WHERE overturned`).
			Scan((*zeronull.Float8)(&s.OverturnedSeconds))
	}
	if err != nil {
		return Summary{}, fmt.Errorf("count the compensations: %w", err)
	}
	return s, nil
}
