package crdt

import "slices"

// Mapping is what the rules must know of how rows are read, to tell when a result may be only a claim.
type Mapping struct {
	// Stateless is set if every row counts as completed.
	Stateless bool
	// Changed is when the mapping last changed, or 0. IsResult reads a row by the present one.
	Changed  int64
	IsResult func(Row) bool
}

// doubtAboutMapping is asked of a duplicate that could otherwise go out by itself, or because compensation.deliver_held asks for no proof.
func (r *Rules) doubtAboutMapping(reason Reason, loser, winner *Version) Reason {
	m := r.Mapping
	// The second is true of a row that only a peer's earlier mapping takes for a result.
	earlier := func(v *Version) bool { return m.Changed != 0 && (v.Born <= m.Changed || !m.IsResult(v.Row)) }
	switch {
	case reason != Plain && reason != EffectMissing:
	case earlier(loser) || earlier(winner):
		return MappingChanged
	case m.Stateless && (reason == EffectMissing || loser.Deleted || r.filledIn(loser, winner) || r.filledIn(winner, loser)):
		return UnmappedState
	}
	return reason
}

// filledIn reports whether v was written after its insert, and has a value where the other row has none.
func (r *Rules) filledIn(v, other *Version) bool {
	// A claim has one of these, besides NULL, where its result will go.
	empty := func(value []byte) bool { return slices.Contains([]string{"", "{}", "null", `\x`}, string(value)) }
	for i, name := range v.Row.Columns {
		if value, found := other.Row.Get(name); found && empty(value) && !empty(v.Row.Values[i]) && !slices.Contains(r.Local, name) {
			return v.Edit > v.Born
		}
	}
	return false
}
