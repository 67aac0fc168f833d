package merge

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// regionRemoved is the reason of an item that another region may have owed. It
// is always held, since that region may have delivered it.
const regionRemoved crdt.Reason = "region_removed"

// Inherit holds an item for each execution of another region that is beaten or
// still pending, under the id that the region itself would give it. It leaves
// out the ids in finished, and returns how many of the region's items are held here.
func (s *Store) Inherit(ctx context.Context, conn *pgx.Conn, region string, finished map[string]bool) (held int, err error) {
	t := s.Table()
	rows, _ := conn.Query(ctx, fmt.Sprintf(`SELECT key_parts FROM idemesh.executions WHERE origin = $1
		UNION SELECT %s FROM %s t WHERE t.idemesh_origin = $1 AND t.idemesh_flags & %d <> %d`,
		t.KeyParts("t"), t.SQLName, keytable.FlagState, crdt.Completed), region)
	keys, err := CollectKeys(rows)
	if err != nil {
		return 0, fmt.Errorf("find the executions of %s: %w", region, err)
	}
	for some := range slices.Chunk(keys, KeysPerRead) {
		err := s.withShape(ctx, conn, func(sh *shape) error {
			return recordVerdicts(ctx, conn, sh, some, func(v *verdicts, key keytable.Key, held *stored) {
				rules := s.rules(sh.Table)
				rules.Region, rules.Lease = region, 0
				owed, lastExpiry := owedBy(rules, held)
				for _, item := range owed {
					// No merge here judges the item again, so none would clear RivalPending.
					if item.Reason, item.RivalPending = regionRemoved, false; !finished[executionID(key, item.Loser.ID(), secondSuffix(item.Second))] {
						v.addOwed(sh.Table, key, item, lastExpiry)
					}
				}
			})
		})
		if err != nil {
			return 0, fmt.Errorf("list what %s may owe: %w", region, err)
		}
	}
	err = conn.QueryRow(ctx, "SELECT count(*) FROM idemesh.compensations WHERE reason = $1 AND state = 'held' AND loser ->> 'region' = $2",
		regionRemoved, region).Scan(&held)
	return held, err
}

// owedBy judges a key as the rules' region would, if none of its handlers ever finished.
func owedBy(rules crdt.Rules, held *stored) (owed []crdt.Compensation, lastExpiry int64) {
	in := crdt.Input{Hidden: held.hidden} // At time zero nothing has expired or is forgotten.
	if held.shown != nil {
		in.Incoming = []crdt.Version{*held.shown}
	}
	result := rules.Merge(in)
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
