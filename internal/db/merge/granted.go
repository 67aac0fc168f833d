package merge

import (
	"context"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// rowLost is the reason of an item for a key that a quorum granted, and whose row may have been lost.
const rowLost crdt.Reason = "row_lost"

// ReportRowLost holds an in_doubt item for a granted key that has no successful result. It is about this
// region's pending row, if there is one, and otherwise about the bid, whose row holds only the key.
func (s *Store) ReportRowLost(ctx context.Context, key keytable.Key, bid crdt.ID, expiry int64) error {
	return s.judgeKey(ctx, key, func(v *verdicts, t *keytable.Table, row *crdt.Version) {
		switch {
		case t.Succeeded(row) && row.Expiry > bid.Born:
			return
		case row == nil || row.State != crdt.Pending || row.Origin != s.Identity().Region:
			row = &crdt.Version{Origin: bid.Origin, Born: bid.Born, Row: keyRow(t, key)}
		}
		v.addOwed(t, key, crdt.Compensation{Kind: crdt.InDoubt, Reason: rowLost, Loser: row}, max(expiry, row.Expiry))
	})
}

// WithdrawRowLost closes that item, once the key has turned out to be completed.
func (s *Store) WithdrawRowLost(ctx context.Context, key keytable.Key, bid crdt.ID) error {
	return s.judgeKey(ctx, key, func(v *verdicts, t *keytable.Table, row *crdt.Version) {
		if row != nil && row.State == crdt.Completed {
			v.addVerdicts(t, key, crdt.Result{Withdrawn: []crdt.Withdrawal{{Loser: bid, Only: rowLost}, {Loser: row.ID(), Only: rowLost}}})
		}
	})
}

// judgeKey stores what judge makes of the key's row, which may be nil.
func (s *Store) judgeKey(ctx context.Context, key keytable.Key, judge func(*verdicts, *keytable.Table, *crdt.Version)) error {
	return s.pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		return s.withShape(ctx, conn.Conn(), func(sh *shape) error {
			return recordVerdicts(ctx, conn.Conn(), sh, []keytable.Key{key}, func(v *verdicts, _ keytable.Key, held *stored) { judge(v, sh.Table, held.shown) })
		})
	})
}
