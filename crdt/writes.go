package crdt

import (
	"cmp"
	"slices"
)

// start begins an execution in a table that has no row of the key.
func (c *capturing) start(takenOver bool, row Row) {
	moment, floor := c.timeAndFloor()
	c.begin(Version{Born: moment, Floor: floor, TakenOver: takenOver, Expiry: c.expiry(c.Facts(row), c.tx.Time), Row: row}, row)
}

// begin shows a new execution, of which v has what depends on the row before it.
func (c *capturing) begin(v Version, row Row) {
	facts := c.Facts(row)
	v.Origin, v.State, v.Format2 = c.Region, facts.State, true
	v.Stamp, v.Edit = v.Born, v.Born
	// Whoever took a missing result away may have meant to free the key.
	v.Unseen, v.Found = c.untimed || c.entry.Missing, c.untimed
	v.MayReuse = c.entry.Missing || c.untimed && c.mayHaveHeldResult()
	// A result that names no effect yet may be a claim that is filled in later.
	if c.untimed || v.State == Completed && c.Read(row).Effect != "" {
		c.startEarlier(&v, facts, shortestWork)
	}
	if c.untimed && v.Unordered {
		v.Start = c.earliest()
	}
	c.show(c.add(v), row)
	c.entry.Table.Claimed = v.State != Completed
}

// mayHaveHeldResult reports whether the table can have shown a result of the key before a write of unknown time.
func (c *capturing) mayHaveHeldResult() bool {
	return c.gap.State == GapAdoption || c.gap.From <= c.Adopted || slices.ContainsFunc(c.seen(), (*Known).isResult)
}

// startEarlier dates a result that no committed claim came before. Its commit says when it ended, not when it began.
func (c *capturing) startEarlier(v *Version, facts Facts, atLeast int64) {
	// Whole seconds are too coarse to order two runs, and an old value is left from the key's last use or try.
	earlierTry := func(k *Known) bool { return k.ID() != v.ID() && c.Facts(k.Row).Created == facts.Created }
	if facts.Created%1e6 != 0 && facts.Created <= c.tx.Time-atLeast && facts.Created > v.Floor && !slices.ContainsFunc(c.seen(), earlierTry) {
		v.Start = facts.Created
	} else {
		v.Unordered = true
	}
}

func (c *capturing) update(row Row) {
	table := &c.entry.Table
	old, meant, inDoubt := table.Shown, c.meaningOf(row), c.inDoubt()
	moment, floor := c.timeAndFloor()
	next := Version{Born: moment, Floor: max(floor, old.Floor), TakenOver: true, Row: c.carry(row)}
	switch meant {
	case nothing:
		table.Stored = row
		if table.State == Deleting {
			table.State = Showing
		}
		return
	case edit, relock:
		c.edit(row, moment, meant == relock)
	case lateOutcome:
		c.giveEvidence(row)
		if c.untimed && len(c.entry.Ahead) == 0 {
			// The result may as well have been deleted, and the key used again.
			doubted := old.Version
			doubted.Unseen, doubted.MayReuse = true, true
			c.revise(doubted)
		}
		if c.Facts(row).State != Pending {
			table.State, table.Stored = Outdated, row
			return
		}
		// This may be a retry that is now running, so it is not undone. The result does not end either.
		c.succeed(next, row)
	case overwrite:
		c.succeed(next, row)
	case reuse, revival:
		c.remove(moment)
		if old.State == Completed {
			next.Floor = max(next.Floor, old.Edit)
		}
		next.TakenOver, next.Row = meant == revival, row
		c.succeed(next, row)
	case reopening:
		for _, v := range c.seen() {
			if v.isResult() {
				next.Floor = max(next.Floor, v.Edit)
			}
		}
		c.free(moment)
		next.Born, next.TakenOver = moment+1, false
		c.succeed(next, row)
	case takeover, retry:
		// The two lifetimes are made to overlap, so that they are kept together.
		ended := old.Version
		ended.Expiry = max(ended.Expiry, moment+1)
		c.end(ended, moment)
		next.TakenOver = meant == takeover || old.TakenOver
		c.succeed(next, row)
	}
	if old.State != Completed && table.Shown.State == Completed && meant != reuse {
		if inDoubt {
			c.giveEvidence(row) // This may be the late outcome, or a rerun. Neither says which.
		} else {
			c.finishEarlier(table.Shown)
		}
	}
}

// succeed begins an execution on the row of another.
func (c *capturing) succeed(v Version, row Row) {
	v.Expiry = c.nextExpiry(row)
	// A run that starts on an expired row without moving its expiry must still reach the other regions.
	if facts := c.Facts(row); v.Expiry <= c.tx.Time && facts.State == Pending {
		v.Expiry = c.tx.Time + cmp.Or(c.TTL, retakenLifetime)
	}
	c.begin(v, row)
}

func (c *capturing) nextExpiry(row Row) int64 {
	if c.expiryChanged(row) {
		return c.expiry(c.Facts(row), c.tx.Time)
	}
	return c.entry.Table.Shown.Expiry
}

// edit goes on with the shown execution.
func (c *capturing) edit(row Row, moment int64, relocks bool) {
	table := &c.entry.Table
	old, facts := table.Shown, c.Facts(row)
	v := old.Version
	v.Row, v.State, v.Edit, v.Relocked, v.Found = c.carry(row), facts.State, moment, old.Relocked || relocks, false
	if relocks || old.State != Completed && facts.Step != c.Facts(table.Stored).Step {
		v.Stamp = moment
	}
	// Shortening an expiry cannot undo the time that the key has already been in use.
	v.Expiry = max(c.nextExpiry(row), min(old.Expiry, c.tx.Time))
	// In a gap, a claim may have been released and made again with the same values.
	v.Unseen = old.Unseen || c.untimed || old.State == Pending && table.before(c.gap)
	if table.Claimed && !c.untimed && old.State != Completed && v.State == Completed {
		c.startEarlier(&v, facts, 0)
	}
	// A replaced effect stays, for the merge to report.
	if old.State != Completed || c.Read(old.Row).Effect == c.Read(row).Effect {
		c.entry.Versions = slices.DeleteFunc(c.entry.Versions, func(k *Known) bool { return k == old })
	}
	// The row's deletion may be waiting for it. A peer that has forgotten that, or a deleted rival, would show the edit.
	deleted := slices.DeleteFunc(slices.Clone(c.entry.Versions), func(k *Known) bool { return !k.Deleted || k.Replay })
	if slices.ContainsFunc(deleted, func(k *Known) bool { return k.ID() == v.ID() }) {
		c.out.Versions = append(c.out.Versions, deleted...)
	}
	c.show(c.add(v), row)
}

// carry returns row with the shown version's values for the columns that this table lacked.
func (c *capturing) carry(row Row) Row {
	table := &c.entry.Table
	for i, column := range table.Shown.Row.Columns {
		_, had := table.Stored.Get(column)
		if value, _ := row.Get(column); !had && value == nil && !slices.Contains(c.Local, column) {
			row = row.Set(column, table.Shown.Row.Values[i])
		}
	}
	return row
}

func (c *capturing) delete() {
	old := c.entry.Table.Shown
	moment, _ := c.timeAndFloor()
	switch {
	case old.State != Completed || old.Expiry <= c.tx.Time:
		c.remove(moment) // A handler that gives up its own row frees no more than that.
	case c.inDoubt():
		c.giveEvidence(Row{})
		c.entry.Missing = true
	default:
		c.free(moment)
	}
	c.showNothing()
}

// remove ends the shown execution, unless it has expired: each region purges its own rows.
func (c *capturing) remove(moment int64) {
	if old := c.entry.Table.Shown; old.Expiry > c.tx.Time {
		c.end(old.Version, moment)
	}
}

// free ends every execution, so that none takes the place of a result that was deleted.
func (c *capturing) free(moment int64) {
	seen, shown := c.seen(), c.entry.Table.Shown
	slices.SortFunc(seen, func(a, b *Known) int {
		return cmp.Or(a.ID().compare(b.ID()), compareVersions(&b.Version, &a.Version))
	})
	// Two completions of one execution are two runs. Any other versions of it are one.
	seen = slices.CompactFunc(seen, func(a, b *Known) bool {
		return a.ID() == b.ID() && (a.Stamp == b.Stamp || a.State != Completed || b.State != Completed)
	})
	for _, v := range seen {
		if !v.Deleted && (shown == nil || v.ID() != shown.ID()) {
			c.end(v.Version, moment)
		}
	}
	if shown != nil {
		c.remove(moment)
	}
}

// end ends an execution before its time, in every region.
func (c *capturing) end(v Version, moment int64) {
	v.Edit, v.Deleted, v.Found = moment, true, false
	// It is forgotten at last, but not before a rival's claim that is still open has had time to commit.
	if v.Expiry == Never {
		v.Expiry = moment + max(c.Lease, 1)
	}
	c.add(v)
}

// finishEarlier tells the executions that a result took over, directly or in turn, that their request has
// its answer. One write ends an execution and starts its successor, so the two share its region and time.
func (c *capturing) finishEarlier(result *Known) {
	seen := c.seen()
	for successors := []*Known{result}; len(successors) > 0; successors = successors[1:] {
		for _, v := range seen {
			if v.Deleted && v.State != Completed && v.Editor == successors[0].Origin && v.Edit == successors[0].Born && v.Born < v.Edit {
				finished := v.Version
				finished.FinishedElsewhere = true
				c.end(finished, result.Edit)
				successors = append(successors, v)
			}
		}
	}
}

func (c *capturing) giveEvidence(row Row) {
	doubts := c.entry.Doubts
	c.out.Evidence = append(c.out.Evidence, Evidence{Item: doubts[len(doubts)-1], Row: row})
}
