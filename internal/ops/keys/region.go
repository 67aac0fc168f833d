package keys

import (
	"context"
	"slices"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
)

// What each region does for a release.
var (
	removeRow  = peer.Procedure[Operator, removal, bool]{Name: "keys/remove", Do: Operator.remove}
	freeGrants = peer.Procedure[Operator, freeing, struct{}]{Name: "keys/free", Do: Operator.free}
	unprotect  = peer.Procedure[Operator, keytable.Key, struct{}]{Name: "keys/unprotect", Do: Operator.unprotect}
)

// removal names an unfinished row as the survey saw it.
type removal struct {
	Key         keytable.Key
	Run         crdt.ID
	Stamp, Edit int64
	AnyEdit     bool
}

func (order removal) matches(v *crdt.Version) bool {
	return v != nil && v.State != crdt.Completed && v.ID() == order.Run && v.Stamp == order.Stamp && (order.AnyEdit || v.Edit == order.Edit)
}

// overtaken reports whether the row has gone without an outcome here, as when the release has arrived from another region.
func (order removal) overtaken(r ledger.Record, region string) bool {
	if v := r.Shown; v != nil && (v.State == crdt.Completed || v.ID() == order.Run || v.Origin == region) {
		return false
	}
	return order.Run.Origin != region || slices.ContainsFunc(r.Hidden, func(v crdt.Version) bool {
		return v.ID() == order.Run && v.Deleted && !v.Replay && v.Editor != region
	})
}

// remove reports whether the row is gone.
func (o Operator) remove(ctx context.Context, order removal) (bool, error) {
	// The row may be locked, or written between the look and the delete.
	for range 3 {
		record, err := o.Store.Captured(ctx, order.Key)
		if err != nil {
			return false, err
		}
		if !order.matches(record.Shown) {
			return order.overtaken(record, o.Store.Region()), nil
		}
		// The failures behind the row end first, or one would take its place.
		if err := o.Store.Release(ctx, order.Key); err != nil {
			return false, err
		}
		if deleted, err := o.Store.Delete(ctx, record); err != nil || deleted > 0 {
			return err == nil, err
		}
	}
	return false, nil
}

type freeing struct {
	Key    keytable.Key
	Grants []quorum.Grant
}

func (o Operator) free(ctx context.Context, order freeing) (struct{}, error) {
	return struct{}{}, quorum.Free(ctx, o.Store.Pool(), order.Key, order.Grants)
}

func (o Operator) unprotect(ctx context.Context, key keytable.Key) (struct{}, error) {
	return struct{}{}, o.Store.Release(ctx, key)
}
