package crdt

import (
	"cmp"
	"slices"
)

// contest is the executions of one key, with who beats whom.
type contest struct {
	all       []*Version
	completed []*Version
	// beatenBy maps each beaten execution to the highest one that beats it.
	beatenBy map[*Version]*Version
	// ranTwice holds the executions with a second result that stands for another run.
	ranTwice []ID
	// next is the execution that a pinned table is about to show.
	next *Version
	// replays holds the last replay of each execution that has any.
	replays []*Version
	// firstDeletions holds that of each result which several regions have deleted.
	firstDeletions []*Version
}

func (r *Rules) newContest(all []*Version, found records) contest {
	c := contest{all: all}
	for _, v := range all {
		if v.isResult() {
			c.completed = append(c.completed, v)
		}
	}
	// A result whose effect some region has meant to undo loses to any other.
	kept := func(v *Version) bool { return len(found) == 0 || !found.undone(r.Read(v.Row).Effect) }
	slices.SortFunc(c.completed, func(a, b *Version) int { return cmp.Or(compareBools(kept(a), kept(b)), compareExecutions(a, b)) })

	// The higher rival wins even if it has been deleted since: it still ran.
	for i, v := range c.completed {
		for _, later := range c.completed[i+1:] {
			if rivals(v, later) {
				c.beat(v, later)
			}
		}
	}
	// A result that stands beats every unfinished row of its lifetime, whatever
	// their floors. Otherwise a retry would find the unfinished row and run again.
	for _, v := range all {
		for _, done := range c.completed {
			if v.State != Completed && c.stands(done) && overlap(v, done) {
				c.beat(v, done)
			}
		}
	}
	return c
}

func (c *contest) beat(loser, winner *Version) {
	if c.beatenBy == nil {
		c.beatenBy = make(map[*Version]*Version, 1)
	}
	c.beatenBy[loser] = winner
}

func (c *contest) stands(v *Version) bool { return !v.Deleted && c.beatenBy[v] == nil }

// endedBy reports whether a result had been deleted anywhere, or had expired, at some time.
func (c *contest) endedBy(v *Version, at int64) bool {
	return v.Expiry <= at || v.Deleted && c.deletedAt(v) <= at
}

func (c *contest) deletedAt(v *Version) int64 { return cmp.Or(find(c.firstDeletions, v.ID()), v).Edit }

// standingVersion returns the winning version of a row's execution, or nil unless there is a row and that stands.
func (c *contest) standingVersion(row *Version) *Version {
	if row == nil || !c.stands(find(c.all, row.ID())) {
		return nil
	}
	return find(c.all, row.ID())
}

// top returns the execution that the table should show, or nil.
func (c *contest) top() *Version {
	var top *Version
	for _, v := range c.all {
		// A row that changes state after it expired has a high stamp, but must
		// not hide the key's next use.
		outlives := func(next *Version) bool { return c.stands(next) && v.Expiry <= next.Born && v.Expiry < next.Expiry }
		if c.stands(v) && (top == nil || compareExecutions(v, top) > 0) && !slices.ContainsFunc(c.all, outlives) {
			top = v
		}
	}
	return top
}

// moreThanTwo reports whether v's race, the completions linked to it by a chain of rivalries, had a third run.
func (c *contest) moreThanTwo(v *Version) bool {
	race := []*Version{v}
	for i := 0; i < len(race); i++ {
		for _, other := range c.completed {
			if rivals(race[i], other) && !slices.Contains(race, other) {
				race = append(race, other)
			}
		}
	}
	return len(race) > 2 || slices.ContainsFunc(c.ranTwice, func(id ID) bool { return find(race, id) != nil })
}

// lastSuccessor follows v's row through its takeovers. One write ends an
// execution and starts its successor, so the two share its region and time.
func (c *contest) lastSuccessor(v *Version) *Version {
	if next := find(c.all, ID{v.Editor, v.Edit}); next != nil && v.Deleted && next.Born > v.Born {
		return c.lastSuccessor(next)
	}
	return v
}

// rivalPending reports whether a third execution may yet join the race.
func (c *contest) rivalPending(loser, winner *Version, now int64) bool {
	return slices.ContainsFunc(c.all, func(v *Version) bool {
		// Its stamp will rise when it completes, so only its floor can rule it out.
		joins := func(done *Version) bool { return overlap(v, done) && done.Stamp > v.Floor }
		return v.State == Pending && !v.Deleted && v.Expiry > now && (joins(loser) || joins(winner))
	})
}
