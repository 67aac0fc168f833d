package ledger

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/verdicts"
	"github.com/idemesh/idemesh/internal/keytable"
)

// A key that is stuck waits as long again as it has waited, within these bounds. A busy row is tried more often than a refused one.
const (
	shortestWait   = 50 * time.Millisecond
	longestBusy    = time.Second
	longestRefused = 30 * time.Second
)

// judge merges a key that capture has changed. It leaves the table to a later merge.
func (s *step) judge(ctx context.Context, r *record) error {
	// A key that is stuck may still owe a withdrawal.
	if r.Uncontested() && r.stuckSince == 0 {
		r.waits, r.due, r.forget = forNothing, 0, 0
		return nil
	}
	if err := s.recall(ctx, r, nil); err != nil {
		return err
	}
	s.apply(r, r.table.rules.Plan(r.Entry, crdt.News{Horizon: r.table.horizon, Pinned: true}, s.at.progress(r.table)), crdt.Row{})
	return nil
}

// apply makes a plan the key's state, and says when the key is next due.
func (s *step) apply(r *record, plan crdt.Plan, stored crdt.Row) {
	before := r.Versions
	retired := r.table.rules.Apply(r.Entry, plan, stored)
	s.noteForgotten(r.table, before, slices.Concat(r.Versions, retired))
	s.retire(r, retired)
	r.note(crdt.Captured{Versions: plan.Versions})
	r.Verdicts, r.forget = &plan.Result, plan.Forget
	if !plan.Waits {
		r.stuckSince, r.refusal = 0, ""
	}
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

// postpone has a key tried again whose row or verdicts were not written. refusal is nil if its row was busy, or had changed.
func (s *step) postpone(r *record, refusal error) {
	if r.stuckSince = r.storedIndex.stuckSince; r.stuckSince == 0 {
		r.stuckSince = s.at.Clock
	}
	waited := time.Duration(s.at.Clock-r.stuckSince) * time.Microsecond
	waits, longest := forMerge, longestRefused
	if code := keytable.SQLState(refusal); refusal == nil || code == pgerrcode.LockNotAvailable || code == pgerrcode.DeadlockDetected {
		waits, longest, r.refusal = forLook, longestBusy, ""
		if waited > longestBusy {
			r.refusal = "a transaction of the application holds the row, or its compensation"
		}
	} else {
		r.refusal = cause(refusal)
	}
	if r.waits != forCommit {
		r.waits, r.due = waits, s.at.Clock+min(max(waited, shortestWait), longest).Microseconds()
	}
	if r.refusal != "" && r.storedIndex.refusal == "" {
		s.options.Logger.Warn("key set aside; it will be retried", "key", r.Key.String(), "cause", r.refusal)
	}
}

// cause describes a refusal without its detail, which quotes the row.
func cause(err error) string {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	switch {
	case !ok:
		return err.Error()
	case db.IsEncodingError(err):
		return "this database's encoding cannot hold a value"
	case keytable.InClass(err, pgerrcode.DataException) || refusal.Code == pgerrcode.SyntaxError || refusal.Code == pgerrcode.InternalError:
		// These messages quote the value.
		message, _, _ := strings.Cut(refusal.Message, `"`)
		return "a value does not fit its column here: " + strings.TrimRight(message, ": ") + " (SQLSTATE " + refusal.Code + ")"
	}
	return refusal.Message + " (SQLSTATE " + refusal.Code + ")"
}

// storeVerdicts opens the step's transaction if it has to. It returns the kinds of the new conflicts.
func (s *step) storeVerdicts(ctx context.Context) ([]string, error) {
	judged := slices.DeleteFunc(slices.Clone(s.order), func(r *record) bool { return !verdicts.Any(r.Verdicts) })
	if len(judged) == 0 {
		return nil, nil
	}
	var opening pgx.Batch
	if s.conn.PgConn().TxStatus() == 'I' {
		queueBegin(&opening)
	}
	opening.Queue(verdicts.TakeTurn)
	opening.Queue(briefLocks)
	if err := s.conn.SendBatch(ctx, &opening).Close(); err != nil {
		return nil, err
	}
	s.batch.QueuedQueries = slices.Insert(s.batch.QueuedQueries, 0, &pgx.QueuedQuery{SQL: patientLocks})
	return s.storeOrHalve(ctx, judged)
}

// storeOrHalve postpones the keys whose verdicts Postgres refuses, as while a receiver has claimed an item by SQL.
func (s *step) storeOrHalve(ctx context.Context, judged []*record) ([]string, error) {
	var list verdicts.List
	for _, r := range judged {
		list.Add(r.table.Table, r.Key, r.Verdicts)
	}
	var batch pgx.Batch
	list.Queue(&batch)
	refusal, err := s.attempt(ctx, func() error { return s.conn.SendBatch(ctx, &batch).Close() })
	switch {
	case err != nil || refusal == nil:
		return list.NewConflicts, err
	case len(judged) == 1:
		s.postpone(judged[0], refusal)
		return nil, nil
	}
	first, err := s.storeOrHalve(ctx, judged[:len(judged)/2])
	if err != nil {
		return nil, err
	}
	second, err := s.storeOrHalve(ctx, judged[len(judged)/2:])
	return slices.Concat(first, second), err
}
