package crdt

import "slices"

// Sighting is what a query found in the table for one key.
type Sighting struct {
	// Row has no columns if the query found none.
	Row Row
	// Mark is that of a transaction that began after the query.
	Mark Place
	// Saw reports whether the query's snapshot showed a transaction.
	Saw func(Tx) bool
}

// Sight adds to an entry what the table shows and no WAL record explains. Capture must have passed the
// sighting's mark, so that the ledger holds every write that the query can have seen.
func (r *LedgerRules) Sight(e *Entry, s Sighting, at Progress) Captured {
	e.Pass(at)
	table := &e.Table
	c := capturing{LedgerRules: r, entry: e, gap: at.Gap, tx: Tx{Commit: at.Commit, Time: at.Clock}, asOf: table.Mark}
	switch {
	case e.Current().Mark > s.Mark || table.State == Deleting || table.Tx.ID != 0 && !s.Saw(table.Tx):
		// The ledger has a later write, which told it the row. A commit that waits for a standby is decoded before it is visible.
	case s.Row.Columns == nil || table.State == NoRow && at.Gap.State != GapAdoption:
		c.compare(s.Row)
	case table.State == NoRow:
		c.adopt(s.Row)
	case compareRows(table.Stored, s.Row, r.Local) == 0, !table.stale(at.Gap) && r.sameMeaning(table.Stored, s.Row):
		// With no gap, no handler wrote this. A migration did, and each region runs its own.
		c.respell(s.Row)
	default:
		c.compare(s.Row)
	}
	c.reread()
	return c.out
}

// reread gives the shown version the mapped columns that were added after it, and the longer life that a
// changed mapping allows it. That is no write, so it keeps its times. A life is never shortened: the key may be in use.
func (c *capturing) reread() {
	table := c.entry.Current()
	if table.Shown == nil {
		return
	}
	v := table.Shown.Version
	for _, column := range c.Mapped {
		_, has := v.Row.Get(column)
		if value, stored := table.Stored.Get(column); stored && !has {
			v.Row = v.Row.Set(column, value)
		}
	}
	if c.Remapped {
		v.Expiry = max(v.Expiry, c.expiry(c.Facts(table.Stored.With(v.Row)), max(v.Born, c.Adopted)))
	}
	c.revise(v)
}

// revise replaces the shown version by one that says more of the same write.
func (c *capturing) revise(v Version) {
	table := c.entry.Current()
	if at := slices.Index(c.entry.Versions, table.Shown); at >= 0 && !v.Deleted && compareVersions(&v, &table.Shown.Version) > 0 {
		revised := &Known{Version: v, Arrived: table.Shown.Arrived}
		c.entry.Versions[at], table.Shown, c.out.Versions = revised, revised, append(c.out.Versions, revised)
	}
}

func (r *LedgerRules) sameMeaning(a, b Row) bool {
	x, y := r.Facts(a), r.Facts(b)
	return x.State == y.State && r.Read(a) == r.Read(b)
}

// respell notes how the table now stores the shown version. A new column gets the value that was waiting for it.
func (c *capturing) respell(row Row) {
	table := &c.entry.Table
	if compareRows(c.carry(row), row, nil) != 0 {
		table.State = Outdated
	}
	table.Stored = row
}

// adopt takes in a row from before the first slot. All its copies, in any region, are one execution.
func (c *capturing) adopt(row Row) {
	facts := c.Facts(row)
	v := &Known{Version: Version{
		Origin: c.Region, Born: min(max(facts.Created, 0), c.gap.Until), Stamp: 1, Edit: 1,
		Expiry: c.expiry(facts, c.gap.Until), State: facts.State, Adopted: true, Row: row,
	}}
	c.entry.Versions, c.out.Versions = append(c.entry.Versions, v), append(c.out.Versions, v)
	c.entry.Table = Table{State: Showing, Shown: v, Stored: row, Tx: c.tx}
}

// compare takes a row, or its absence, for a write of unknown time.
func (c *capturing) compare(row Row) {
	table := &c.entry.Table
	c.untimed = true
	// What arrived since the row was last known may have come after the write.
	c.asOf = min(c.asOf, table.Written())
	old, gone := table.Shown, row.Columns == nil
	same := slices.IndexFunc(c.entry.Versions, func(v *Known) bool {
		return !gone && v != old && (!v.Deleted || v.isResult()) && compareRows(v.Row, row, c.Local) == 0
	})
	switch {
	case gone && old == nil:
		return
	case gone && old.State != Completed && table.stale(c.gap):
		c.delete()
	case gone:
		c.vanish()
	case same >= 0 && (old == nil || c.changed(row)):
		c.vanish()
		shown := *c.entry.Versions[same]
		shown.Deleted = false
		c.show(&shown, row)
	case old == nil || old.State == Completed && old.Expiry > c.tx.Time && c.Facts(row).State != Completed:
		c.vanish()
		c.start(false, row)
	default:
		c.update(row)
	}
	table.Tx = c.tx
}

// vanish takes note that the shown row, if there is one, has left the table with no record. That ends
// no execution, since a truncated or detached partition looks the same, so a merge puts the row back.
func (c *capturing) vanish() {
	table := &c.entry.Table
	if old := table.Shown; old != nil {
		live := old.State == Completed && old.Expiry > c.tx.Time
		if live && table.stale(c.gap) {
			// It may as well have been deleted, so that a later run in any region is the key's next use.
			doubt := NewReplay(old.ID(), c.Region, c.tx.Time, old.Row)
			doubt.Unseen = true
			c.add(doubt)
		}
		c.entry.Missing = c.entry.Missing || live
		c.showNothing()
	}
}
