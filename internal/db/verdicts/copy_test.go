package verdicts

import (
	"testing"

	"github.com/idemesh/idemesh/crdt"
)

// An item that was made again from a peer's conflict stays unless its withdrawal is sure.
func TestACopyIsSureToOweNothing(t *testing.T) {
	rules := crdt.Rules{Region: "a", Read: func(crdt.Row) crdt.Outcome { return crdt.Outcome{} }}
	for _, isCopy := range []bool{true, false} {
		v := crdt.Version{Origin: "a", Editor: "a", Born: 1, Stamp: 1, Edit: 1, Expiry: 9, State: crdt.Completed, Deleted: true, FinishedElsewhere: isCopy}
		result := rules.Merge(crdt.Input{Hidden: []crdt.Version{v}})
		if len(result.Withdrawn) != 1 || rivalUnknown(result.Withdrawn[0], result.Conflicts) == isCopy {
			t.Errorf("a copy: %t; withdrawn: %+v", isCopy, result.Withdrawn)
		}
	}
}
