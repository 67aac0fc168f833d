package protocol

// Step is how far a bid has come, as its own region has recorded it.
type Step string

// A bid is Open before any peer hears of it, and leaves that step once. So
// of starting it and abandoning it, only one can commit.
const (
	Open Step = "open"
	// Started commits with the claim or, where the application claims, before it is called.
	Started Step = "started"
	// Abandoned bids did not run and cannot start. Their grants are yet to be freed.
	Abandoned Step = "abandoned"
	// Unchecked bids may have run in a history that is lost. They are Reported once they have an item.
	Unchecked Step = "unchecked"
	Reported  Step = "reported"
)

// Record is what a region knows of one of its own bids. It is zero if it knows nothing.
type Record struct {
	Step Step
	// Incarnation is the region's when the bid was opened.
	Incarnation int64
}

// Fate is what a region can conclude of one of its own bids.
type Fate int

const (
	// Undecided means that the region has yet to make sure that its database lost nothing.
	Undecided Fate = iota
	// NotStarted bids have not run. They may be freed once they are recorded as Abandoned.
	NotStarted
	// Serving bids have started, and whatever they wrote is still in the region's database.
	Serving
	// MayBeLost bids may have run and left no row. Only a person may free them.
	MayBeLost
)

// Fate judges a record. One from an earlier incarnation proves nothing, since
// the history that was lost may have taken it further.
func (s Standing) Fate(r Record) Fate {
	switch {
	case r.Step == Abandoned:
		return NotStarted
	case r.Step != Open && r.Step != Started, r.Incarnation != s.Incarnation():
		return MayBeLost
	case !s.Voting:
		return Undecided
	case r.Step == Open:
		return NotStarted
	}
	return Serving
}

// MayStart reports whether a bid that has won may be recorded as Started.
func (s Standing) MayStart(r Record) bool { return r.Step == Open && r.Incarnation == s.Incarnation() }
