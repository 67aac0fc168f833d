package ledger

import "github.com/idemesh/idemesh/crdt"

// Reasons to hold a duplicate because one of its rows may be only a claim, which its version takes for a result.
const (
	UnmappedState  crdt.Reason = "unmapped_state"
	MappingChanged crdt.Reason = "mapping_changed"
)

// holdIfUnsure gives those reasons to the duplicates that they apply to, and that could otherwise go out
// by themselves, or because compensation.deliver_held asks for no proof.
func (t *table) holdIfUnsure(owed []crdt.Compensation) {
	for i, c := range owed {
		switch {
		case c.Reason != crdt.Plain && c.Reason != crdt.EffectMissing:
		case t.capturedByAnotherMapping(c.Loser) || t.capturedByAnotherMapping(c.Winner):
			owed[i].Reason = MappingChanged
		case !t.Mapping.State.Mapped() && (c.Reason == crdt.EffectMissing || c.Loser.Deleted || t.filledIn(c.Loser, c.Winner) || t.filledIn(c.Winner, c.Loser)):
			owed[i].Reason = UnmappedState
		}
	}
}

// capturedByAnotherMapping is true of a result from before the mapping changed
// here, and of one that only a peer's earlier mapping takes for a result.
func (t *table) capturedByAnotherMapping(v *crdt.Version) bool {
	changed := t.identity.History.Changed
	return changed != 0 && (v.Born <= changed || !t.IsCompleted(v.Row))
}

// filledIn reports whether v was written after its insert, and has a value that the other row lacks.
func (t *table) filledIn(v, other *crdt.Version) bool {
	return v.Edit > v.Born && t.Fills(v.Row, other.Row)
}
