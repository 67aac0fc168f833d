package ledger

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
)

// A step holds at most about this much of each kind: changes, entries and rows of the table.
const (
	batchBytes = 2 << 20
	batchKeys  = 2000
)

// ErrReplaced means that another process has become the ledger's writer.
var ErrReplaced = errors.New("another agent has taken over the ledger")

// Outcome is what one commit of the ledger has made of a key.
type Outcome struct {
	Key keytable.Key
	// Captured has this region's new versions, and the evidence among its writes.
	crdt.Captured
	// Verdicts is nil unless the key was merged.
	Verdicts *crdt.Result
}

// step is one commit of the ledger. Until that succeeds, the writer's own position is as before.
type step struct {
	*Writer
	at      position
	records map[keytable.Key]*record
	order   []*record
	batch   pgx.Batch
}

func (w *Writer) newStep() *step {
	return &step{Writer: w, at: w.at, records: map[keytable.Key]*record{}}
}

func (r *record) note(captured crdt.Captured) {
	r.Captured.Versions, r.Evidence = append(r.Captured.Versions, captured.Versions...), append(r.Evidence, captured.Evidence...)
	r.gained = r.gained || len(captured.Versions) > 0
}

// judge merges a key that capture has changed. It leaves the table to a later merge.
func (s *step) judge(ctx context.Context, r *record) error {
	if r.Uncontested() {
		r.waits, r.due, r.forget = forNothing, 0, 0
		return nil
	}
	if err := s.recall(ctx, r, nil); err != nil {
		return err
	}
	s.apply(r, s.table.rules.Plan(r.Entry, crdt.News{Horizon: s.horizon(), Pinned: true}, s.at.Progress), crdt.Row{})
	return nil
}

// apply makes a plan the key's state, and says when the key is next due.
func (s *step) apply(r *record, plan crdt.Plan, stored crdt.Row) {
	s.retire(r, s.table.rules.Apply(r.Entry, plan, stored))
	r.note(crdt.Captured{Versions: plan.Versions})
	r.Verdicts, r.forget = &plan.Result, plan.Forget
	switch {
	case r.Table.State == crdt.Deleting:
		r.waits, r.due = forCommit, 0
	case plan.Waits:
		r.waits, r.due = forMerge, 0
	case plan.LeaseEnds != 0:
		r.waits, r.due = forMerge, plan.LeaseEnds
	case len(r.Versions) == 0 && len(r.Ahead) > 0: // The entry can go once capture has passed this merge.
		r.waits, r.due = forMerge, s.at.Clock+1
	default:
		r.waits, r.due = forNothing, 0
	}
}

// commit ends the step, and the transaction if one is open. It returns once the commit is durable, on synchronous standbys too.
func (s *step) commit(ctx context.Context) error {
	s.saveEntries()
	var outcomes []Outcome
	for _, r := range s.order {
		if r.gained || r.Verdicts != nil || len(r.Evidence) > 0 {
			outcomes = append(outcomes, r.Outcome)
		}
	}
	s.options.Listener.Record(&s.batch, outcomes)
	s.at.save(&s.batch)
	if s.conn.PgConn().TxStatus() != 'I' {
		s.batch.Queue("COMMIT")
	}
	err := db.Confirmed(s.conn.PgConn(), func() error { return s.conn.SendBatch(ctx, &s.batch).Close() })
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.ColumnName == "writer" {
		return ErrReplaced
	} else if err != nil {
		return fmt.Errorf("write the ledger: %w", err)
	}
	if s.at.Clock != s.Writer.at.Clock {
		s.clockRead = time.Now()
	}
	s.Writer.at = s.at
	for _, r := range s.order {
		if r.waits == forMerge || r.waits == forLook {
			s.nextDue = min(s.nextDue, r.due)
		}
	}
	if s.reader != nil {
		s.reader.durable.Store(uint64(s.at.lsn()))
	}
	s.options.Listener.Committed(outcomes)
	return nil
}

// horizon does not pass what capture has yet to read, or a scan to find.
func (w *Writer) horizon() int64 {
	if w.at.Gap.State != crdt.GapClosed {
		return min(w.options.Listener.Horizon(), w.at.Gap.From)
	}
	return min(w.options.Listener.Horizon(), w.at.Clock)
}
