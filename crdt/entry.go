package crdt

import "slices"

// Known is a version as one region holds it. It is never changed in place.
type Known struct {
	Version
	// Arrived is the mark of the merge that brought it, or 0 if it was captured here.
	Arrived Place
}

// Entry is all that a region's ledger holds of one key. The zero value is a key that it has never seen.
type Entry struct {
	// Versions holds the newest version of every execution that is not retired, and the second results.
	// It may also hold a version that has been replaced since capture last read.
	Versions []*Known
	// Table is what the application's table held where capture has read to.
	Table Table
	// Ahead is what merges have written to the table since, oldest first. Each waits here until capture
	// has passed its Mark, so that an earlier write is compared with the row that it changed.
	Ahead []Table
	// Doubts names the items of this region's runs that lost their row while they may still report, oldest first.
	Doubts []ItemID
	// Unjudged is set while a doubt that [Entry.Pass] has added lacks its item.
	Unjudged bool
	// Missing is set from when an unexpired result left the table without ending, until a merge has dealt with that.
	Missing bool
	Past    Past
}

// ItemID is what an item's id derives from, beside its key.
type ItemID struct {
	Loser ID
	// Second is as in Compensation.
	Second string
}

// Table is what the application's table holds for a key after some write.
type Table struct {
	State TableState
	// Shown is the version that the row stands for. It is nil exactly if State is NoRow.
	Shown *Known
	// Stored is the row itself. It can differ from Shown's, as under an updated_at trigger.
	Stored Row
	// Mark is that of the last merge that wrote the row, or 0.
	Mark Place
	// Tx is the application's transaction that wrote the row since, or zero.
	Tx Tx
	// Claimed is set if Tx also started Shown's execution, with a claim.
	Claimed bool
	// Overtaken is set if Shown is a claim of this region that capture read only after a merge had written another row.
	// Holds compares only content, so the run may have lost its row. More often it had ended, as capture is about to read.
	Overtaken bool
	// DeletedAt is the place of the delete while State is Deleting.
	DeletedAt Place
}

// TableState says how a row stands to its version.
type TableState uint8

// The states of a row.
const (
	NoRow TableState = iota
	Showing
	// Outdated is a row that a merge must write again, though its version may still stand.
	Outdated
	// Deleting is a result that Tx has deleted. If Tx inserts the key again, that is an overwrite.
	Deleting
)

// Tx is a committed transaction.
type Tx struct {
	ID     uint32
	Commit Place
	Time   int64
}

// Current returns what the table holds, unless the application has written it since capture last read.
func (e *Entry) Current() *Table {
	if len(e.Ahead) > 0 {
		return &e.Ahead[len(e.Ahead)-1]
	}
	return &e.Table
}

// Pass takes in the merges that capture has passed. Every step on an entry begins with it.
func (e *Entry) Pass(at Progress) {
	for len(e.Ahead) > 0 && e.Ahead[0].Mark <= at.Passed {
		if e.Table.Overtaken {
			e.Doubt(ItemID{Loser: e.Table.Shown.ID()})
			e.Unjudged = true
		}
		e.Table, e.Ahead = e.Ahead[0], e.Ahead[1:]
	}
}

// WrittenBy reports whether the merge with this mark, which capture has not passed, wrote the key's row.
func (e *Entry) WrittenBy(mark Place) bool {
	return slices.ContainsFunc(e.Ahead, func(t Table) bool { return t.Mark == mark })
}

// Uncontested reports whether the key is one execution, which the table shows. A merge would change nothing.
func (e *Entry) Uncontested() bool {
	table := e.Current()
	return len(e.Versions) == 1 && table.State == Showing && table.Shown == e.Versions[0] && !table.Shown.Deleted &&
		e.Table.State != Deleting && len(e.Doubts) == 0 && !e.Missing && e.Past == Past{}
}

// Empty reports whether the ledger can do without the entry.
func (e *Entry) Empty() bool {
	return len(e.Versions)+len(e.Ahead) == 0 && e.Table.State == NoRow && e.Past == Past{}
}

// Clone returns a copy that later steps on e leave as it is.
func (e *Entry) Clone() *Entry {
	c := *e
	c.Versions, c.Ahead, c.Doubts = slices.Clone(e.Versions), slices.Clone(e.Ahead), slices.Clone(e.Doubts)
	return &c
}

// Doubt records that a run has an item in doubt, so that a write to the key may be its late outcome.
func (e *Entry) Doubt(item ItemID) {
	if !slices.Contains(e.Doubts, item) {
		e.Doubts = append(e.Doubts, item)
	}
}

// lastDoubted reports whether v is of the run that a late write would be put down to.
func (e *Entry) lastDoubted(v *Known) bool {
	return len(e.Doubts) > 0 && v.ID() == e.Doubts[len(e.Doubts)-1].Loser
}

// Written is the place of the row's last write, by a merge or by the application.
func (t *Table) Written() Place { return max(t.Mark, t.Tx.Commit) }

// before reports whether the row was last written before a gap, and so may have been written in it.
func (t *Table) before(gap Gap) bool { return t.Written() < gap.Place }

// stale reports whether the row may differ from Stored by a write in a gap.
func (t *Table) stale(gap Gap) bool { return gap.State != GapClosed && t.before(gap) }
