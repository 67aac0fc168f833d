package forward

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/routing"
)

// Gather brings here what the given peers hold of key, for work that cannot be
// forwarded. It reports whether all but the optional could be asked, and
// refuses as Wrap would if one has the key and its row cannot be brought.
func (rt *Router) Gather(ctx context.Context, key keytable.Key, peers []string, optional ...string) (complete bool, refusal *problem.Problem) {
	results := map[string]routing.LookupResult{}
	rt.look(ctx, key, peers, results)
	return rt.bringAll(ctx, key, results, optional...)
}

// bringAll is Gather, once the peers have been asked.
func (rt *Router) bringAll(ctx context.Context, key keytable.Key, results map[string]routing.LookupResult, optional ...string) (complete bool, refusal *problem.Problem) {
	complete = true
	for _, region := range slices.Sorted(maps.Keys(results)) {
		switch seen := results[region]; {
		case seen.Unreachable:
			complete = complete && slices.Contains(optional, region)
		case seen.State != routing.Absent && !rt.bring(ctx, key, region):
			return false, refusalFor(routing.Decision{Reason: mergeFailed, Region: region})
		}
	}
	return complete, nil
}

// bring reports whether what region holds of key is now in this region's table.
func (rt *Router) bring(ctx context.Context, key keytable.Key, region string) bool {
	err := rt.merge(ctx, key, region)
	if err != nil {
		rt.Logger.Warn("cannot bring a key from a peer", "peer", region, "key", key.String(), "error", err)
	}
	return err == nil
}

func (rt *Router) merge(ctx context.Context, key keytable.Key, region string) error {
	// A call, a merge and a read.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*rt.Config.Routing.LookupTimeout)
	defer cancel()
	records, err := peer.Call[[]ledger.Record](ctx, rt.Node, region, recordCall, key)
	if err != nil {
		return err
	}
	if len(records) != 1 || records[0].Key != key {
		return errors.New("the peer has answered for another key")
	}
	// Merge fails if it sets a row aside. A completed row that it leaves hidden would run again too,
	// which is right only if a deletion has ended it.
	merged, err := rt.Store.Merge(ctx, records[0])
	if err != nil {
		return fmt.Errorf("merge: %w", err)
	}
	if summarize(records[0]).State == routing.Completed && summarize(merged).State < routing.Pending && len(tombstones(merged)) == 0 {
		return errors.New("the table does not show the merged row")
	}
	return nil
}
