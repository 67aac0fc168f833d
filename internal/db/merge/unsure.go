package merge

import "github.com/idemesh/idemesh/crdt"

// Reasons to hold a duplicate because one of its rows may be only a claim, which the stamps take for a result.
const (
	UnmappedState  crdt.Reason = "unmapped_state"
	MappingChanged crdt.Reason = "mapping_changed"
)

// holdIfUnsure gives those reasons to the duplicates that they apply to, and that could otherwise go out
// by themselves, or because compensation.deliver_held asks for no proof.
func (p *plan) holdIfUnsure(owed []crdt.Compensation) {
	for i, c := range owed {
		switch {
		case c.Reason != crdt.Plain && c.Reason != crdt.EffectMissing:
		case p.stampedByAnotherMapping(c.Loser) || p.stampedByAnotherMapping(c.Winner):
			owed[i].Reason = MappingChanged
		case !p.Mapping.State.Mapped() && (c.Reason == crdt.EffectMissing || c.Loser.Deleted || p.filledIn(c.Loser, c.Winner) || p.filledIn(c.Winner, c.Loser)):
			owed[i].Reason = UnmappedState
		}
	}
}

// stampedByAnotherMapping is true of a result from before the mapping changed
// here, and of one that only a peer's earlier mapping takes for a result.
func (p *plan) stampedByAnotherMapping(v *crdt.Version) bool {
	changed := p.identity.History.Changed
	return changed != 0 && (v.Born <= changed || !p.IsCompleted(v.Row))
}

// filledIn reports whether v was written after its insert, and has a value that the other row lacks.
func (p *plan) filledIn(v, other *crdt.Version) bool {
	return v.Edit > v.Born && p.Fills(v.Row, other.Row)
}
