package crdt

import (
	"bytes"
	"slices"
)

const (
	// RelockAfter is how long after its start a run may still be setting up its pending row: see [Version.Relocked].
	RelockAfter int64 = 1e6
	// retakenLifetime is the life of a run that starts on an expired row, in a table without a ttl.
	retakenLifetime int64 = 3600e6
	// shortestWork is the least time between a result's creation and its commit that shows work done in between.
	// A row that is inserted after the work, in a transaction of its own, has less.
	shortestWork int64 = 50e3
)

// meaning is what an update is taken to do. For inserts and deletes, see [LedgerRules.Capture].
type meaning uint8

const (
	nothing meaning = iota
	// edit and relock go on with the row's execution.
	edit
	relock
	// These start one. reuse is the key's next use, and revival only extends an expired result.
	reuse
	revival
	takeover
	retry
	reopening
	// overwrite replaces the effect of a result that cannot keep a second one. The two become rivals.
	overwrite
	// late may come from a handler whose row was replaced by another region's result.
	lateOutcome
)

// meaningOf returns what an update to row means. The first rule that fits decides.
func (c *capturing) meaningOf(row Row) meaning {
	table := &c.entry.Table
	old, before, after, clock := table.Shown, c.Facts(table.Stored), c.Facts(row), c.tx.Time
	if !c.changed(row) {
		// That renews a lease. Any other row was only found to be busy or done.
		if old.Origin == c.Region && old.State == Pending {
			return edit
		}
		return nothing
	}
	// The row's own expiry counts too, as the version's may come from a clock that is ahead.
	expired := old.Expiry <= clock || before.Expires != 0 && before.Expires <= clock
	renewed := c.expiryChanged(row) && c.expiry(after, clock) > clock
	onlyExpiry := !c.changed(row, c.ExpiryColumn)

	switch old.State {
	case Pending:
		switch {
		case !c.own(old):
			return takeover
		case expired && renewed && after.State == Pending: // One that ends after its expiry is a slow handler.
			return reuse
		case old.Format2 && after.State == Pending && clock >= old.Born+RelockAfter && c.changed(row, c.DoubtColumns...):
			return relock
		}
	case Failed:
		switch {
		case expired && renewed:
			return reuse
		case !c.own(old), c.inDoubt() && after.Step != before.Step:
			return takeover
		case after.State == Completed: // With no claim before it, this may only be the report of the run that was given up.
			return takeover
		case after.State == Pending:
			return retry
		}
	case Completed:
		switch {
		case expired && renewed && onlyExpiry:
			return revival
		case expired && (renewed || after.State != Completed):
			return reuse
		case c.inDoubt() && old.Expiry > clock && (!onlyExpiry || table.State == Outdated):
			return lateOutcome
		case before.State != Completed: // An earlier mapping took this claim for a result.
			return revival
		case after.State != Completed:
			return reopening
		case !old.Format2 && differ(c.Read(old.Row).Effect, c.Read(row).Effect):
			return overwrite
		}
	}
	return edit
}

func differ(effect, other string) bool { return effect != other && effect != "" && other != "" }

// inDoubt reports whether a write to the shown row may come from a run of this region that has lost its own.
// A run has nothing to do with the key's next use.
func (c *capturing) inDoubt() bool {
	old := c.entry.Table.Shown
	sameUse := func(v *Known) bool { return c.entry.lastDoubted(v) && old.Floor <= v.Born }
	return slices.ContainsFunc(c.entry.Versions, sameUse) &&
		(old.Origin != c.Region || old.State == Failed || old.State == Pending && old.TakenOver)
}

// changed reports whether row differs from the stored one, local and ignored columns aside. A new column was NULL.
func (c *capturing) changed(row Row, ignored ...string) bool {
	for i, column := range row.Columns {
		if !sameValue(c.entry.Table.Stored, column, row.Values[i]) && !slices.Contains(c.Local, column) && !slices.Contains(ignored, column) {
			return true
		}
	}
	return false
}

func (c *capturing) expiryChanged(row Row) bool {
	value, _ := row.Get(c.ExpiryColumn)
	return !sameValue(c.entry.Table.Stored, c.ExpiryColumn, value)
}

func sameValue(row Row, column string, value []byte) bool {
	stored, _ := row.Get(column)
	return (stored == nil) == (value == nil) && bytes.Equal(stored, value)
}

// expiry is when a row expires, if its ttl begins at start unless the row says otherwise.
func (r *LedgerRules) expiry(f Facts, start int64) int64 {
	switch {
	case f.Expires != 0:
		return f.Expires
	case r.TTL == 0:
		return Never
	case f.Created != 0:
		start = f.Created
	}
	return max(min(start, Never-r.TTL)+r.TTL, 1)
}
