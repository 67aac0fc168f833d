package housekeeping

import (
	"context"
	"errors"
	"fmt"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
)

// endOrphans reports, and may fail or delete, the pending rows that this region began and has
// not written for long. Only the row's own region can know that no later write is in transit.
func (k *Keeper) endOrphans(ctx context.Context) error {
	var now int64
	if err := k.Store.Pool().QueryRow(ctx, "SELECT "+keytable.NowSQL).Scan(&now); err != nil {
		return err
	}
	return k.endOrphansAt(ctx, now, "true", k.Config.Housekeeping.Orphans)
}

// ownPending is true for a row t that this region began and has not finished.
func (k *Keeper) ownPending() string {
	return fmt.Sprintf("%s = %d AND coalesce(t.idemesh_origin, %s) = %[3]s", k.Store.Table().StateSQL("t"), crdt.Pending, keytable.Literal(k.Store.Identity().Region))
}

// endOrphansAt ends the rows that were orphans at a moment and meet a condition, which has the moment as $1.
func (k *Keeper) endOrphansAt(ctx context.Context, moment int64, condition, action string) error {
	t, age := k.Store.Table(), k.Config.OrphanAge().Microseconds()
	if !t.Mapping.State.Mapped() {
		return nil
	}
	end := "DELETE FROM " + t.SQLName + " t"
	if action == config.OrphansFail {
		set, err := failure(t)
		if err != nil {
			return err
		}
		end = "UPDATE " + t.SQLName + " t SET " + set
	}
	// A row from before adoption has no known last write, so its time starts then.
	orphaned := fmt.Sprintf("%s AND %s AND greatest(t.idemesh_edit, %d) < $1::bigint - %d", condition, k.ownPending(), k.Store.Identity().Adopted, age)
	if action == config.OrphansKeep { // The row stays, and one report is enough.
		orphaned += " AND NOT EXISTS (SELECT FROM idemesh.compensations c WHERE c.key_parts = " + t.KeyParts("t") +
			" AND c.kind = 'in_doubt' AND c.judged_at > to_timestamp(coalesce(t.idemesh_edit, 0) / 1e6))"
	}
	end += fmt.Sprintf(" WHERE %s AND EXISTS (SELECT FROM %s t WHERE %[1]s FOR UPDATE SKIP LOCKED)", t.KeyMatch("t", "$2::text[]")+" AND "+orphaned, t.SQLName)

	rows, _ := k.Store.Pool().Query(ctx, fmt.Sprintf("SELECT %s FROM %s t WHERE %s LIMIT %d", t.KeyParts("t"), t.SQLName, orphaned, scanSize), moment)
	keys, err := merge.CollectKeys(rows)
	for _, key := range keys {
		// One row that cannot be ended must not hold up the others.
		if refused := k.endOrphan(ctx, key, moment, end, action); refused != nil {
			if err = refused; keytable.SQLState(err) == "" {
				break
			}
		}
	}
	return err
}

// failure is the assignment that marks a row as failed.
func failure(t *keytable.Table) (string, error) {
	states := t.Mapping.State
	switch column, _ := t.Column(states.FailedIfSet); {
	case len(states.Failed) > 0:
		return keytable.Quote("", states.Column) + " = " + keytable.Literal(states.Failed[0]), nil
	case column.Base == "bool":
		return keytable.Quote("", column.Name) + " = true", nil
	case column.IsTime():
		return keytable.Quote("", column.Name) + " = now()", nil
	}
	return "", errors.New("table.state lists no failed value, nor a time or a boolean in failed_if_set: add one, or set housekeeping.orphans to delete or keep")
}

// endOrphan reports the row first: once it has ended, nothing shows that an outcome was lost.
// Both steps pass over a row that has been renewed or replaced since the scan.
func (k *Keeper) endOrphan(ctx context.Context, key keytable.Key, moment int64, end, action string) error {
	err := k.Store.ReportInDoubtIf(ctx, key, crdt.LeaseExpired, func(v *crdt.Version) bool {
		mark, _ := v.Row.Get(keytable.IfLostColumn)
		ifLost := claim.ParseMark(string(mark)).IfLost
		doubt, _ := v.Row.Get(keytable.DoubtColumn)
		reported := ifLost != claim.Hold && doubt != nil
		return v.Edit < moment-k.Config.OrphanAge().Microseconds() && !reported && ifLost != claim.Rerun
	})
	if err != nil || action == config.OrphansKeep {
		return err
	}
	tag, err := k.Store.Pool().Exec(ctx, end, moment, key.Parts())
	if err != nil {
		return err
	}
	if tag.RowsAffected() == 0 {
		return k.Store.Rejudge(ctx, key) // Its handler has come back.
	}
	k.orphans.Inc()
	k.Logger.Warn("ended an orphaned pending row", "key", key.String(), "action", action)
	return nil
}
