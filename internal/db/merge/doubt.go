package merge

import (
	"context"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// ReportInDoubt is ReportInDoubtIf for a row whose doubt column the caller has
// set to reason. A row that has taken its place since has no such mark.
func (s *Store) ReportInDoubt(ctx context.Context, key keytable.Key, reason string) error {
	return s.ReportInDoubtIf(ctx, key, crdt.Reason(reason), func(row *crdt.Version) bool {
		mark, _ := row.Row.Get(keytable.DoubtColumn)
		return string(mark) == reason
	})
}

// ReportInDoubtIf holds an in_doubt item for the key's row, if that is a pending
// execution of this region and lost says so. lost sees the row as the item's own
// transaction reads it. Should the execution complete after all, Rejudge withdraws the item.
func (s *Store) ReportInDoubtIf(ctx context.Context, key keytable.Key, reason crdt.Reason, lost func(*crdt.Version) bool) error {
	return s.pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		return s.withShape(ctx, conn.Conn(), func(sh *shape) error {
			return recordVerdicts(ctx, conn.Conn(), sh, []keytable.Key{key}, func(v *verdicts, key keytable.Key, held *stored) {
				if row := held.shown; row != nil && row.State == crdt.Pending && row.Origin == s.region && lost(row) {
					v.addOwed(sh.Table, key, crdt.Compensation{Kind: crdt.InDoubt, Reason: reason, Loser: row}, row.Expiry)
				}
			})
		})
	})
}
