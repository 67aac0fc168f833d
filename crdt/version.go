// Package crdt holds the merge rules for one idempotency key. It does no I/O
// and reads no clock, so every region decides alike.
//
// An execution is one run of the handler for one key in one region. Regions
// exchange versions of executions, and [Rules.Merge] reduces any collection
// of them to the row that the table shows and the compensations that are
// owed. All times are microseconds since 1970.
package crdt

import "cmp"

// Never is the expiry of an execution that does not expire.
const Never int64 = 9e18

// State is how far an execution has come.
type State uint8

// The states of an execution. Only Completed is final.
const (
	Pending State = iota
	Failed
	Completed
)

// Version is one execution as one write left it. It carries all that a merge needs.
type Version struct {
	// Origin and Born identify the execution: where and when it started.
	Origin string
	Born   int64
	// Start, if not 0, is when its work began, where that was before any of it was committed.
	Start int64
	// Stamp is when State last changed, or the row was relocked. It is frozen
	// once completed, or a later edit would look like a second completion.
	Stamp int64
	// Edit and Editor are the time and region of the last write of any kind.
	// Editor is empty for a row that nothing has written since adoption.
	Edit   int64
	Editor string
	Expiry int64
	// Floor is the last write to any completed execution that had been deleted
	// or had expired when this one started. Say X completes at 10 and is deleted
	// at 20, and Y starts at 30 with floor 20. A region that hears of Y before
	// the deletion can still tell that X and Y did not race.
	Floor int64

	State   State
	Deleted bool
	// TakenOver marks an execution that may not be a run at all. It began as
	// another's unfinished row, or as a row that was revived, moved or copied.
	TakenOver bool
	// Adopted marks a row from before adoption. All copies of it are one
	// execution; Origin then only names a region where it was found.
	Adopted bool
	// FinishedElsewhere marks a deleted version whose row was completed by the
	// region that took it over, so its outcome is not lost. A row that was found
	// in a table and is only a copy of another execution's ends this way too.
	FinishedElsewhere bool
	// Format2 marks an execution that started once every region read format 2.
	// The mark never changes, so an upgrade changes no winner. Such an execution
	// is ranked by its start, and keeps any second result: see [Rules.Merge].
	Format2 bool
	// Relocked marks an execution whose own region changed its row, and left it pending, well
	// after the start. A handler renews its lock or takes a step that way, but so does a retry take the row.
	Relocked bool
	// Unordered marks a result of which only the end is known, not the start.
	Unordered bool
	// Unseen marks an execution of whose key some write left no WAL record, so it may not have raced at all.
	Unseen bool
	// MayReuse marks such an execution if its region had held a result of the key, which may have been deleted for it.
	MayReuse bool
	// Found marks an execution that began as such a write, and has not been written since.
	Found bool
	// Replay marks a version that is no write. It says that Editor gave the execution's
	// stored answer to a client at the time Edit: see [NewReplay].
	// If Unseen is set, it says instead that the result left Editor's table while its slot was lost.
	Replay bool
	// Effect makes such a version the record of a finding instead, and Undo the intent to undo it: see [Finding.Record].
	Effect string
	Undo   bool
	// Manual is set in a record of an effect that only a person may have undone, as after a trial or a dismissal.
	Manual bool

	Row Row
}

// ID identifies an execution among those of its key.
type ID struct {
	Origin string
	Born   int64
}

// ID returns the execution that v is a version of.
func (v *Version) ID() ID {
	if v.Adopted {
		return ID{}
	}
	return ID{v.Origin, v.Born}
}

func (a ID) compare(b ID) int {
	return cmp.Or(cmp.Compare(a.Origin, b.Origin), cmp.Compare(a.Born, b.Born))
}

// compareVersions orders two versions of one execution; the higher wins.
func compareVersions(a, b *Version) int {
	byStamp := cmp.Compare(a.Stamp, b.Stamp)
	if a.State == Completed && a.Format2 {
		byStamp = -byStamp // After a restore it can complete again, and the first completion stands.
	}
	return cmp.Or(
		compareBools(a.State == Completed, b.State == Completed),
		byStamp,
		// That a row is a copy holds only until somebody writes it.
		compareBools(!a.asFound(), !b.asFound()),
		compareBools(a.Deleted, b.Deleted),
		compareBools(a.FinishedElsewhere, b.FinishedElsewhere),
		compareBools(a.released(), b.released()),
		cmp.Compare(a.Edit, b.Edit),
		cmp.Compare(a.Editor, b.Editor),
		// After a restore one write can be captured again, by a ledger that knows more or less. The doubt wins.
		compareBools(a.Unseen, b.Unseen),
		compareBools(a.MayReuse, b.MayReuse),
		compareBools(a.Unordered, b.Unordered),
		compareBools(a.TakenOver, b.TakenOver),
		cmp.Compare(b.Floor, a.Floor),
		cmp.Compare(a.Start, b.Start),
		// A region of format 1 that has looked a key up keeps its versions without these marks.
		compareBools(a.Format2, b.Format2),
		compareBools(a.Relocked, b.Relocked),
		// Only copies from before adoption can differ from here on, and versions that a changed mapping has reread.
		cmp.Compare(a.State, b.State),
		cmp.Compare(a.Expiry, b.Expiry),
		cmp.Compare(len(a.Row.Columns), len(b.Row.Columns)),
	)
}

// released reports whether an unfinished execution was ended by its own region. That
// says more than a later takeover or deletion by a region that had not yet heard of it.
func (v *Version) released() bool {
	return v.Format2 && v.Deleted && v.State != Completed && v.Editor == v.Origin
}

// rank is the time by which the last writer wins. For a result that is its
// start: a client retries because the first attempt is slow, so the attempt
// that it gave up on often completes last.
func (v *Version) rank() int64 {
	if v.State == Completed && v.Format2 {
		return v.start()
	}
	return v.Stamp
}

func (v *Version) start() int64 { return cmp.Or(v.Start, v.Born) }

// asFound reports whether v is a row that nothing has written since it was found in a table.
func (v *Version) asFound() bool { return v.Found || v.Editor == "" }

// isResult reports whether v has completed, and is no mere copy of a result.
func (v *Version) isResult() bool { return v.State == Completed && !v.FinishedElsewhere }

// compareExecutions orders different executions; the higher wins.
func compareExecutions(a, b *Version) int {
	return cmp.Or(cmp.Compare(a.rank(), b.rank()), a.ID().compare(b.ID()))
}

func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

func overlap(a, b *Version) bool { return a.beginning() < b.end() && b.beginning() < a.end() }

// beginning is when an execution's lifetime begins. One that was found in a table is born only then.
func (v *Version) beginning() int64 {
	if v.Unseen {
		return v.start()
	}
	return v.Born
}

// end is when an execution's lifetime ends. For a deletion of format 2 without an expiry, that is its own time:
// each region then forgets it in its own time, so the key's next use may have no floor.
func (v *Version) end() int64 {
	if v.Deleted && v.Expiry == Never && v.State == Completed && v.Format2 {
		return v.Edit
	}
	return v.Expiry
}

// rivals reports whether two executions ran for the same use of their key. It
// asks when each completed, not when it started: an attempt that began before a
// deletion and completed after it did race with the rerun.
func rivals(a, b *Version) bool {
	return a != b && overlap(a, b) && a.Stamp > b.Floor && b.Stamp > a.Floor
}
