package ledger

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/verdicts"
)

// Inherit holds an item for each execution of another region that is beaten or
// still pending, under the id that the region itself would give it. That region may have
// delivered it. It leaves out the ids in finished, and returns how many of the region's items are held here.
func (s *Store) Inherit(ctx context.Context, region string, finished map[string]bool) (held int, err error) {
	theirs := func(v crdt.Version) bool { return v.Origin == region }
	for page := (Page{More: true}); page.More; {
		if page, err = ReadAfter(ctx, s.pool, page.Last); err != nil {
			return 0, err
		}
		var list verdicts.List
		for _, in := range page.Keys {
			versions, err := DecodeVersions(in.Key, in.Entry)
			if err != nil {
				return 0, err
			} else if !slices.ContainsFunc(versions, theirs) {
				continue
			}
			t, err := s.table(ctx, in.Key.Label())
			if errors.Is(err, ErrNoTable) {
				continue
			} else if err != nil {
				return 0, err
			}
			rules := t.rules.Rules
			rules.Region, rules.Lease = region, 0
			owed, lastExpiry := owedBy(rules, versions)
			owed = slices.DeleteFunc(owed, func(item crdt.Compensation) bool { return finished[verdicts.ID(in.Key, item.Item())] })
			for i := range owed {
				// No merge here judges the item again, so none would clear RivalPending.
				owed[i].Reason, owed[i].RivalPending = crdt.RegionRemoved, false
			}
			list.Add(t.Table, in.Key, &crdt.Result{Owed: owed, LastExpiry: lastExpiry})
		}
		if err := s.storeVerdicts(ctx, &list); err != nil {
			return 0, fmt.Errorf("list what %s may owe: %w", region, err)
		}
	}
	err = s.pool.QueryRow(ctx, "SELECT count(*) FROM idemesh.compensations WHERE reason = $1 AND state = 'held' AND loser ->> 'region' = $2",
		crdt.RegionRemoved, region).Scan(&held)
	return held, err
}

// owedBy judges a key as the rules' region would, if none of its handlers ever finished.
func owedBy(rules crdt.Rules, versions []crdt.Version) (owed []crdt.Compensation, lastExpiry int64) {
	result := rules.Merge(crdt.Input{Hidden: versions}) // At time zero nothing has expired or is forgotten.
	owed = result.Owed
	for _, v := range append(result.Hidden, result.Shown) {
		if v == nil || v.Replay || v.Origin != rules.Region || v.State != crdt.Pending {
			continue
		}
		// Another region's cleaner cannot know whether the handler had its effect.
		ended := v.FinishedElsewhere || v.Deleted && v.Editor == rules.Region
		if !ended && !slices.ContainsFunc(owed, func(c crdt.Compensation) bool { return c.Loser == v }) {
			item := crdt.Compensation{Kind: crdt.InDoubt, Loser: v}
			if v != result.Shown {
				item.Winner = result.Shown
			}
			owed = append(owed, item)
		}
	}
	return owed, result.LastExpiry
}
