package forward

import (
	"context"
	"maps"
	"slices"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/routing"
)

// Gather brings here what the given peers hold of key, for work that cannot be
// forwarded. It reports whether all but the optional could be asked, and
// refuses as Wrap would if one has the key and its row cannot be brought.
func (rt *Router) Gather(ctx context.Context, key keytable.Key, peers []string, optional ...string) (complete bool, refusal *problem.Problem) {
	results := map[string]routing.LookupResult{}
	rt.look(ctx, key, peers, results)
	return rt.bring(ctx, key, results, optional...)
}

// bring is Gather, once the peers have been asked.
func (rt *Router) bring(ctx context.Context, key keytable.Key, results map[string]routing.LookupResult, optional ...string) (complete bool, refusal *problem.Problem) {
	complete = true
	for _, region := range slices.Sorted(maps.Keys(results)) {
		switch seen := results[region]; {
		case seen.Unreachable:
			complete = complete && slices.Contains(optional, region)
		case seen.State != routing.Absent:
			if err := rt.merge(ctx, key, region); err != nil {
				rt.Logger.Warn("cannot bring a key from a peer", "peer", region, "key", key.String(), "error", err)
				return false, refusalFor(routing.Decision{Reason: mergeFailed, Region: region})
			}
		}
	}
	return complete, nil
}
