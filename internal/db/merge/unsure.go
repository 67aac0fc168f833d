package merge

import "github.com/idemesh/idemesh/crdt"

// Reasons to hold a plain duplicate because one of its rows may be only a claim, which the stamps take for a result.
const (
	UnmappedState  crdt.Reason = "unmapped_state"
	MappingChanged crdt.Reason = "mapping_changed"
)

// holdIfUnsure gives those reasons to the plain duplicates that they apply to.
func (p *plan) holdIfUnsure(owed []crdt.Compensation) {
	for i, c := range owed {
		switch {
		case c.Reason != crdt.Plain:
		case p.stampedByAnotherMapping(c.Loser) || p.stampedByAnotherMapping(c.Winner):
			owed[i].Reason = MappingChanged
		case !p.Mapping.State.Mapped() && (p.claimsSeen || c.Loser.Deleted || p.filledIn(c.Loser, c.Winner) || p.filledIn(c.Winner, c.Loser)):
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
	return v.Edit > v.Stamp && p.Fills(v.Row, other.Row)
}
