package housekeeping

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
)

// endOrphans reports, and may fail or delete, the pending rows that this region began and has
// not written for long. Only the row's own region can know that no later write is in transit.
func (k *Keeper) endOrphans(ctx context.Context, t *keytable.Table) error {
	action := k.Config.Housekeeping.Orphans
	if !k.cleans(t) || !t.Mapping.State.Mapped() {
		return nil
	}
	// A slow capture must not look like a silent handler.
	captured, err := k.Store.CapturedUntil(ctx)
	if err != nil {
		return err
	}
	pending := fmt.Sprintf("%s = %d", t.StateSQL("t"), crdt.Pending)
	_, err = k.Store.Find(ctx, t, pending, math.MaxInt32, func(records []ledger.Record) error { return k.endAll(ctx, records, captured, action) })
	return err
}

// ownPending reports a row that this region began and has not finished.
func (k *Keeper) ownPending(r ledger.Record) bool {
	return r.Shown != nil && r.Shown.State == crdt.Pending && r.Shown.Origin == k.Config.Region
}

// silent reports whether a row had not been written for long at a moment. One from before adoption has no known last write, so its time starts then.
func (k *Keeper) silent(key keytable.Key, v *crdt.Version, moment int64) bool {
	return max(v.Edit, k.Store.Identity(key.Label()).Adopted) < moment-k.Config.OrphanAge().Microseconds()
}

// endAll ends those of the rows that were orphans at a moment. One that cannot be ended does not hold up the others.
func (k *Keeper) endAll(ctx context.Context, records []ledger.Record, moment int64, action string) (refused error) {
	for _, r := range records {
		if !k.ownPending(r) || !k.silent(r.Key, r.Shown, moment) {
			continue
		}
		if err := k.endOrphan(ctx, r, moment, action); keytable.SQLState(err) != "" {
			refused = err
		} else if err != nil {
			return err
		}
	}
	return refused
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
func (k *Keeper) endOrphan(ctx context.Context, found ledger.Record, moment int64, action string) (err error) {
	var set string
	switch action {
	case config.OrphansFail:
		set, err = failure(k.Store.Table(found.Key.Label()))
	case config.OrphansKeep: // The row stays, and one report is enough.
		var reported bool
		err = k.Store.Pool().QueryRow(ctx, "SELECT EXISTS (SELECT FROM idemesh.compensations WHERE key_parts = $1 AND kind = 'in_doubt' AND judged_at > to_timestamp($2::bigint / 1e6))",
			found.Key.Stored(), found.Shown.Edit).Scan(&reported)
		if reported {
			return nil
		}
	}
	if err != nil {
		return err
	}
	r, err := k.Store.ReportInDoubtIf(ctx, found.Key, crdt.LeaseExpired, func(v *crdt.Version) bool {
		mark, _ := v.Row.Get(keytable.IfLostColumn)
		ifLost := claim.ParseMark(string(mark)).IfLost
		doubt, _ := v.Row.Get(keytable.DoubtColumn)
		reported := ifLost != claim.Hold && doubt != nil
		return k.silent(found.Key, v, moment) && !reported && ifLost != claim.Rerun
	})
	if err != nil || action == config.OrphansKeep || !k.ownPending(r) || !k.silent(r.Key, r.Shown, moment) {
		return err
	}
	same, err := k.Store.Unchanged(ctx, r)
	if err != nil || len(same) == 0 {
		return err
	}
	var ended int64
	if action == config.OrphansFail {
		ended, err = k.Store.Update(ctx, set, r)
	} else {
		ended, err = k.Store.Delete(ctx, r)
	}
	if ended > 0 {
		k.orphans.Inc()
		k.Logger.Warn("ended an orphaned pending row", "key", r.Key.String(), "action", action)
	}
	return err
}
