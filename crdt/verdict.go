package crdt

import (
	"cmp"
	"slices"
)

// Outcome is what a row says of its request and result. Zero values are unknown.
type Outcome struct {
	RequestHash string
	Status      int
	// Effect identifies the side effect, such as a charge at the provider.
	Effect string
	// Provisional is set while the final answer is still to come, as after a 202.
	Provisional bool
}

// Kind classifies a conflict or a compensation.
type Kind string

// The kinds. SameEffect and CopiesDiffer are only ever conflicts, and InDoubt
// only a compensation.
const (
	Duplicate       Kind = "duplicate"
	PayloadMismatch Kind = "payload_mismatch"
	InDoubt         Kind = "in_doubt"
	SameEffect      Kind = "same_effect"
	CopiesDiffer    Kind = "copies_differ"
)

// Rule names what decided a conflict.
type Rule string

// The rules that decide conflicts.
const (
	ByLaterStart      Rule = "later_start"
	ByFirstCompletion Rule = "first_completion"
	ByLaterWrite      Rule = "later_write"
	ByLaterCompletion Rule = "later_completion"
	ByRegionOrder     Rule = "region_order"
	ByCompletion      Rule = "completed_wins"
	ByLastWriterCopy  Rule = "last_writer_copy"
	ByContent         Rule = "content_order"
)

// Conflict is two rows of which only one could stand.
type Conflict struct {
	Kind          Kind
	Rule          Rule
	Loser, Winner *Version
	// Second is as in Compensation.
	Second string
}

// Compensation is the verdict on one of this region's executions.
type Compensation struct {
	Kind   Kind
	Reason Reason
	// Winner is nil if the loser is in doubt and nothing took its place.
	Loser, Winner *Version
	// RivalPending is set while another execution may still change the verdict.
	RivalPending bool
	// Second names the loser among its execution's second results, if it is one.
	Second string
}

// Item returns what the id of its item derives from.
func (c Compensation) Item() ItemID { return ItemID{c.Loser.ID(), c.Second} }

// Withdrawal says that an execution owes nothing, whatever was judged before.
type Withdrawal struct {
	Loser ID
	// Only, if set, limits it to a compensation that was owed for this reason.
	Only Reason
	// Copy is set if it is no run, but a copy of another execution's result.
	Copy bool
	// Second is as in Compensation.
	Second string
}

func (r *Rules) judge(c contest, in Input, out *Result) {
	for _, v := range c.all {
		if v.State == Failed && v.Origin == r.Region {
			r.judgeDecline(c, v, out)
		}
		switch {
		case v.State == Completed:
			r.judgeCompleted(c, v, in.Now, out)
		case v.Origin != r.Region:
		case v.FinishedElsewhere:
			out.Withdrawn = append(out.Withdrawn, Withdrawal{Loser: v.ID()})
		case v.State == Failed:
			r.judgeFailed(c, v, out)
		case v == c.next && !in.displaced(v): // It is about to be shown, and has not lost its row before.
		case out.Shown == nil || out.Shown.ID() != v.ID():
			judgeUnshown(c, v, in, out)
		}
	}
}

// judgeUnshown doubts a pending execution that the table does not show, since
// its handler has nowhere to report. One that another region took over is in
// doubt only once the last run that carries it on is no longer running.
func judgeUnshown(c contest, v *Version, in Input, out *Result) {
	last := c.lastSuccessor(v)
	endedElsewhere := v.Format2 && v.Deleted && v.Editor != v.Origin
	displaced := in.Shown != nil && in.Shown.ID() == v.ID() && !givenUpBefore(v, out.Shown)
	switch {
	case endedElsewhere && last.State == Pending && c.stands(last) && last.Expiry > in.Now:
		out.Withdrawn = append(out.Withdrawn, Withdrawal{Loser: v.ID(), Only: LeaseExpired})
	case displaced, in.displaced(v),
		// The wait above is over, or a deletion has replaced the version that led to the successor.
		endedElsewhere && slices.ContainsFunc(c.all, func(w *Version) bool { return w.TakenOver && w.Born > v.Born }),
		// No merge displaces a row that a restore has lost. It comes back from a peer, live or deleted there.
		endedElsewhere && !in.holds(v.ID()),
		!v.Deleted && (c.beatenBy[v] != nil || v.Format2 && v.Expiry > in.Now):
		out.Owed = append(out.Owed, Compensation{Kind: InDoubt, Reason: LeaseExpired, Loser: v, Winner: cmp.Or(c.beatenBy[v], out.Shown)})
	}
}

// givenUpBefore reports whether a pending row had freed its key when the next run began. Some handlers
// fail by making their row expire at once, which sets its expiry to the time of that write. A row that
// merely ran out may still have a handler, unless it is from before adoption.
func givenUpBefore(v, next *Version) bool {
	return next != nil && v.Expiry <= next.Born && (v.Expiry == v.Edit || v.Adopted)
}

func (r *Rules) judgeCompleted(c contest, v *Version, now int64, out *Result) {
	own, winner := v.Origin == r.Region, c.beatenBy[v]
	kind := Duplicate
	if winner != nil {
		kind = r.conflictKind(c, v, winner)
		out.Conflicts = append(out.Conflicts, Conflict{Kind: kind, Rule: ruleBetween(v, winner), Loser: v, Winner: winner})
	}
	switch {
	case !own:
	case winner == nil || kind == SameEffect:
		out.Withdrawn = append(out.Withdrawn, Withdrawal{Loser: v.ID(), Copy: v.FinishedElsewhere})
	case r.provisional(v, winner):
		out.Owed = append(out.Owed, Compensation{Kind: kind, Reason: Provisional, Loser: v, Winner: winner})
	case r.Read(v.Row).Status >= 500:
		out.Owed = append(out.Owed, Compensation{Kind: InDoubt, Reason: ServerError, Loser: v, Winner: winner})
	case kind == PayloadMismatch:
		out.Owed = append(out.Owed, Compensation{Kind: kind, Reason: DifferentRequest, Loser: v, Winner: winner})
	default:
		out.Owed = append(out.Owed, Compensation{
			Kind: kind, Reason: r.doubtAboutMapping(r.duplicateReason(c, v, winner), v, winner), Loser: v, Winner: winner,
			RivalPending: c.rivalPending(v, winner, now),
		})
	}
}

func ruleBetween(loser, winner *Version) Rule {
	switch {
	case loser.rank() == winner.rank():
		return ByRegionOrder
	case winner.Format2:
		return ByLaterStart
	}
	return ByLaterCompletion
}

func (r *Rules) provisional(loser, winner *Version) bool {
	return max(loser.Edit, winner.Edit) > r.Upgraded && (r.Read(loser.Row).Provisional || r.Read(winner.Row).Provisional)
}

func (r *Rules) conflictKind(c contest, loser, winner *Version) Kind {
	lost := r.Read(loser.Row)
	// One effect is answered for once, by the highest execution that names it.
	shared := lost.Effect != "" && slices.ContainsFunc(c.completed, func(v *Version) bool {
		return rivals(loser, v) && compareExecutions(v, loser) > 0 && r.Read(v.Row).Effect == lost.Effect
	})
	switch {
	case shared:
		return SameEffect
	case lost.RequestHash != r.Read(winner.Row).RequestHash:
		return PayloadMismatch
	}
	return Duplicate
}

// duplicateReason returns Plain, or the first thing that makes a refund doubtful.
func (r *Rules) duplicateReason(c contest, loser, winner *Version) Reason {
	lost, won := r.Read(loser.Row), r.Read(winner.Row)
	unproven, doubt := lost.Effect == "" || won.Effect == "", r.doubtBetween(c, loser, winner)
	switch {
	case c.moreThanTwo(loser):
		return MoreThanTwo
	case doubt == BeforeAdoption || doubt == UnseenWrite:
		return doubt
	case loser.TakenOver || winner.TakenOver:
		return TakenOver
	case lost.Status >= 400 || won.Status >= 400:
		return ErrorStatus
	case winner.Deleted:
		return WinnerDeleted
	case r.NeedsEffect && unproven && (doubt == Relocked || doubt == OrderUnknown):
		return EffectMissing
	case doubt != "":
		return doubt
	case unproven:
		// Where no row can name an effect, this hides no other doubt from a user who lets it through.
		return EffectMissing
	}
	return Plain
}

// doubtBetween says why two results may not have raced, or the client may hold the loser's answer. It is empty if there is no such doubt.
func (r *Rules) doubtBetween(c contest, loser, winner *Version) Reason {
	switch {
	case loser.Adopted || winner.Adopted:
		return BeforeAdoption
	case loser.Unseen || winner.Unseen || c.mayBeDeleted(loser):
		return UnseenWrite
	case c.endedBy(loser, winner.Stamp+r.Skew):
		return LoserEndedFirst
	case r.loserAnswered(c, loser, winner):
		return LoserAnswered
	case loser.Relocked && loser.Stamp > winner.start():
		// The client may have come back to the loser's row after it gave up on the winner.
		return Relocked
	case loser.Unordered || winner.Unordered || winner.rank()-loser.rank() < r.Skew:
		return OrderUnknown
	}
	return ""
}

// judgeFailed doubts a 5xx that another execution completed past, or failed
// past: the server may have failed after the side effect.
func (r *Rules) judgeFailed(c contest, v *Version, out *Result) {
	if r.Read(v.Row).Status < 500 {
		return
	}
	for _, done := range slices.Backward(c.completed) {
		if racedFailure(v, done) {
			out.Owed = append(out.Owed, Compensation{Kind: InDoubt, Reason: ServerError, Loser: v, Winner: done})
			return
		}
	}
	for _, other := range c.all {
		if other.State == Failed && !other.Deleted && compareExecutions(other, v) > 0 && racedFailure(v, other) {
			out.Owed = append(out.Owed, Compensation{Kind: InDoubt, Reason: ServerError, Loser: v, Winner: other})
			return
		}
	}
	out.Withdrawn = append(out.Withdrawn, Withdrawal{Loser: v.ID(), Only: ServerError})
}

// racedFailure reports whether a failed execution raced another. It did not if its row was deleted or taken over first.
func racedFailure(failed, other *Version) bool {
	return rivals(failed, other) && (!failed.Deleted || failed.Edit > other.Stamp)
}

// afterDecline is the Second of the item that judgeDecline holds.
const afterDecline = "decline"

// judgeDecline holds an item if the last try was declined while an earlier one's result
// stands: the client has paid, and was told that it has not. The item has an id of its
// own, since a row that was given up as failed may also be in doubt.
func (r *Rules) judgeDecline(c contest, v *Version, out *Result) {
	declined := func(status int) bool { return status >= 400 && status < 500 }
	if !r.NoStatus && !declined(r.Read(v.Row).Status) {
		return
	}
	triedAgain := c.lastSuccessor(v) != v || slices.ContainsFunc(c.completed, func(done *Version) bool { return done.start() > v.Born && rivals(v, done) })
	for _, done := range slices.Backward(c.completed) {
		if !triedAgain && done.start() <= v.Born && racedFailure(v, done) && !declined(r.Read(done.Row).Status) {
			out.Owed = append(out.Owed, Compensation{Kind: InDoubt, Reason: Declined, Loser: v, Winner: done, Second: afterDecline})
			return
		}
	}
	out.Withdrawn = append(out.Withdrawn, Withdrawal{Loser: v.ID(), Second: afterDecline})
}
