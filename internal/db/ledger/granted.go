package ledger

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/verdicts"
	"github.com/idemesh/idemesh/internal/keytable"
)

// ReportRowLost holds an in_doubt item for a granted key that has no successful result. It is about this
// region's pending row, if there is one, and otherwise about the bid, whose row holds only the key.
func (s *Store) ReportRowLost(ctx context.Context, key keytable.Key, bid crdt.ID, expiry int64) error {
	r, err := s.Captured(ctx, key)
	if err != nil {
		return err
	}
	t, row := s.Table(key.Label()), r.Shown
	switch {
	case t.Succeeded(row) && row.Expiry > bid.Born:
		return nil
	case row == nil || row.State != crdt.Pending || row.Origin != s.region:
		row = &crdt.Version{Origin: bid.Origin, Born: bid.Born, Row: s.KeyRow(key)}
	}
	var list verdicts.List
	list.Add(t, key, &crdt.Result{Owed: []crdt.Compensation{{Kind: crdt.InDoubt, Reason: crdt.RowLost, Loser: row}}, LastExpiry: max(expiry, row.Expiry)})
	return s.storeVerdicts(ctx, &list)
}

// WithdrawRowLost closes that item, once the key has turned out to be completed.
func (s *Store) WithdrawRowLost(ctx context.Context, key keytable.Key, bid crdt.ID) error {
	r, err := s.Captured(ctx, key)
	if err != nil || r.Shown == nil || r.Shown.State != crdt.Completed {
		return err
	}
	var list verdicts.List
	list.Add(s.Table(key.Label()), key, &crdt.Result{Withdrawn: []crdt.Withdrawal{{Loser: bid, Only: crdt.RowLost}, {Loser: r.Shown.ID(), Only: crdt.RowLost}}})
	return s.storeVerdicts(ctx, &list)
}

// storeVerdicts stores verdicts that no merge makes, in turn with the writer's.
func (s *Store) storeVerdicts(ctx context.Context, list *verdicts.List) error {
	var batch pgx.Batch
	batch.Queue(verdicts.TakeTurn)
	list.Queue(&batch)
	return s.pool.SendBatch(ctx, &batch).Close()
}
