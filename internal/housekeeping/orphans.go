package housekeeping

import (
	"context"
	"errors"
	"fmt"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keyrow"
	"github.com/idemesh/idemesh/internal/store"
	"github.com/idemesh/idemesh/internal/table"
)

// endOrphans fails or deletes the pending rows that this region began and has
// not written for long. Only a row's own region knows that nothing is on its way.
func (k *Keeper) endOrphans(ctx context.Context) error {
	t, pool, identity := k.Store.Table(), k.Store.Pool(), k.Store.Identity()
	states := t.Mapping.State
	if states.Column == "" {
		return nil
	}
	end := "DELETE FROM " + t.SQLName + " t"
	if k.Config.Housekeeping.Orphans == config.OrphansFail {
		if len(states.Failed) == 0 {
			return errors.New("table.state lists no failed value: add one, or set housekeeping.orphans to delete or keep")
		}
		end = fmt.Sprintf("UPDATE %s t SET %s = %s", t.SQLName, table.Quote("", states.Column), table.Literal(states.Failed[0]))
	}
	// A row from before adoption has no known last write, so its time starts then.
	orphaned := fmt.Sprintf("%s = %d AND coalesce(t.idemesh_origin, %s) = %[3]s AND greatest(t.idemesh_edit, %d) < %s - %d",
		t.StateSQL("t"), crdt.Pending, table.Literal(identity.Region), identity.Adopted, table.NowSQL, k.Config.OrphanAge().Microseconds())

	rows, _ := pool.Query(ctx, fmt.Sprintf("SELECT %s FROM %s t WHERE %s LIMIT %d", t.KeyParts("t"), t.SQLName, orphaned, scanSize))
	keys, err := store.CollectKeys(rows)
	for _, key := range keys {
		// One row that cannot be ended must not hold up the others.
		if failure := k.endOrphan(ctx, key, end+" WHERE "+t.KeyMatch("t", "$1::text[]")+" AND "+orphaned); failure != nil {
			if err = failure; table.SQLState(err) == "" {
				break
			}
		}
	}
	return err
}

// endOrphan reports the row first: once it has ended, nothing shows that an outcome was lost.
func (k *Keeper) endOrphan(ctx context.Context, key table.Key, end string) error {
	records, err := k.Store.Fetch(ctx, key)
	if err != nil || records[0].Shown == nil {
		return err
	}
	row := records[0].Shown.Row
	ifLost, _ := row.Get("if_lost")
	doubt, _ := row.Get("doubt")
	reported := ifLost == nil && doubt != nil
	if !reported && keyrow.IfLost(ifLost) != keyrow.Rerun {
		if err := k.Store.ReportInDoubt(ctx, key, string(keyrow.LeaseExpired)); err != nil {
			return err
		}
	}
	tag, err := k.Store.Pool().Exec(ctx, end, key.Parts())
	if err != nil {
		return err
	}
	if tag.RowsAffected() == 0 {
		return k.Store.Rejudge(ctx, key) // Its handler has come back.
	}
	k.orphans.Inc()
	k.Logger.Warn("ended an orphaned pending row", "key", key.String(), "action", k.Config.Housekeeping.Orphans)
	return nil
}
