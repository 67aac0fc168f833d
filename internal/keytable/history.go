package keytable

import "slices"

// History is the mappings that a database has had. It is stored as further members of its present one.
type History struct {
	// Earlier is oldest first.
	Earlier []Mapping `json:"earlier,omitempty"`
	// Changed is when a row's meaning last changed, in microseconds, or 0.
	Changed int64 `json:"changed,omitempty"`
}

// Disagreement is that of two regions' mappings, or empty if they agreed once: then a change is under way,
// one region at a time. Winners are chosen by versions, so such regions still agree on them.
func (a Identity) Disagreement(b Identity) string {
	for _, ours := range append(slices.Clone(a.History.Earlier), a.Mapping) {
		agrees := func(theirs Mapping) bool { return ours.Disagreement(theirs) == "" }
		if agrees(b.Mapping) || slices.ContainsFunc(b.History.Earlier, agrees) {
			return ""
		}
	}
	return a.Mapping.Disagreement(b.Mapping)
}
