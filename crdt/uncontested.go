package crdt

// Step is how a key changes when nothing contests it: another region starts an execution, or writes its pending row.
type Step struct {
	// Version is what the table is to show.
	*Version
	// Starts is set if the table should have no row of the key yet.
	Starts bool
}

// Uncontested returns the step that some versions of a key take, in the order
// of their writes, if they are nothing but one execution of another region going on.
// Where the step [Step.Fits], [Rules.Merge] shows its version and does nothing else.
// So a database can check that and write in one statement, with nothing read before.
func (r *Rules) Uncontested(incoming []Version) (step Step, ok bool) {
	for i := range incoming {
		v := &incoming[i]
		if v.Deleted || v.Adopted || v.Origin == r.Region || i > 0 && !v.follows(&incoming[i-1]) {
			return Step{}, false
		}
		step.Version = v
	}
	step.Starts = len(incoming) > 0 && incoming[0].Edit == incoming[0].Born
	return step, len(incoming) > 0
}

// Fits reports whether a region holds just what the step expects.
func (s Step) Fits(in Input) bool {
	if len(in.Hidden) > 0 || s.Expiry <= in.Now {
		return false
	}
	if in.Shown == nil {
		return s.Starts
	}
	return !s.Starts && s.follows(in.Shown)
}

// follows reports whether v is a later version of a pending one.
func (v *Version) follows(earlier *Version) bool {
	return v.ID() == earlier.ID() && earlier.State == Pending && !earlier.Deleted && earlier.Stamp <= v.Stamp && earlier.Edit < v.Edit
}
