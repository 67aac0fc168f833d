package crdt

import (
	"slices"
	"strconv"
)

// secondResults returns those of one execution's versions that may stand for
// another run than its winning version does: one for each such run.
func (r *Rules) secondResults(winner *Version, versions []*Version) []*Version {
	if len(versions) == 1 || winner.State != Completed || !winner.Format2 {
		return nil
	}
	runs := []*Version{winner}
	for _, v := range slices.SortedStableFunc(slices.Values(versions), func(a, b *Version) int { return compareVersions(b, a) }) {
		if v.State == Completed && !slices.ContainsFunc(runs, func(run *Version) bool { return r.sameRun(run, v) }) {
			runs = append(runs, v)
		}
	}
	return runs[1:]
}

// sameRun compares two completed versions of one execution. Filling an effect
// in, or blanking it, is no sign of another run.
func (r *Rules) sameRun(a, b *Version) bool {
	if a.Stamp != b.Stamp {
		return false
	}
	if compareVersions(a, b) == 0 {
		return true
	}
	x, y := r.Read(a.Row).Effect, r.Read(b.Row).Effect
	return x == y || x == "" || y == ""
}

// judgeSecondResults holds an item for each effect that only a second result names.
func (r *Rules) judgeSecondResults(c *contest, second []*Version, out *Result) {
	if len(second) == 0 {
		return
	}
	var answered []string
	for _, v := range c.completed {
		answered = append(answered, r.Read(v.Row).Effect)
	}
	var owed []Withdrawal
	for _, v := range second {
		standing, result := find(c.all, v.ID()), r.Read(v.Row)
		rule, reason := ByFirstCompletion, CompletedTwice
		if v.Stamp == standing.Stamp {
			rule, reason = ByLaterWrite, EffectChanged
		}
		if r.madeFinal(c, v, second) {
			continue
		}
		if result.Effect == "" || result.Effect != r.Read(standing.Row).Effect {
			c.ranTwice = append(c.ranTwice, v.ID())
		}
		if result.Effect != "" && slices.Contains(answered, result.Effect) {
			continue
		}
		name := r.nameOfSecond(v)
		answered, owed = append(answered, result.Effect), append(owed, Withdrawal{Loser: v.ID(), Second: name})
		out.Conflicts = append(out.Conflicts, Conflict{Kind: Duplicate, Rule: rule, Loser: v, Winner: standing, Second: name})
		if v.Origin == r.Region {
			out.Owed = append(out.Owed, Compensation{Kind: Duplicate, Reason: reason, Loser: v, Winner: standing, Second: name})
		}
	}
	// An effect that is written back becomes the standing one again, and loses its item.
	for _, v := range slices.Concat(second, c.completed) {
		if item := (Withdrawal{Loser: v.ID(), Second: r.nameOfSecond(v)}); v.Origin == r.Region && !slices.Contains(owed, item) {
			out.Withdrawn = append(out.Withdrawn, item)
		}
	}
}

// AfterRecovery is the Second of the item that judgeRecovery holds.
const AfterRecovery = "recovery"

// judgeRecovery doubts a run that took up a pending row after a restore and has not reported,
// when a peer brings back how that row had ended before. The table is about to show that ending.
func (r *Rules) judgeRecovery(known []*Version, in Input, out *Result) {
	if end := r.leaseEnd(in.Shown); end == 0 || end > in.Now || !in.Shown.Format2 {
		return
	}
	if before := find(known, in.Shown.ID()); before.State != Pending && before.Stamp < in.Shown.Edit {
		out.Owed = append(out.Owed, Compensation{Kind: InDoubt, Reason: LeaseExpired, Loser: in.Shown, Winner: before, Second: AfterRecovery})
	}
}

// madeFinal reports whether v is provisional and was replaced by its own final
// answer, which may name another effect: a charge in place of a job, say. If a
// rival names that effect too, the answer was the rival's and v's is lost.
func (r *Rules) madeFinal(c *contest, v *Version, second []*Version) bool {
	results := slices.Concat(c.completed, second)
	final := results[slices.IndexFunc(results, func(w *Version) bool { return w.ID() == v.ID() && w.Stamp == v.Stamp })]
	effect := r.Read(final.Row).Effect
	return final != v && r.Read(v.Row).Provisional && !slices.ContainsFunc(results, func(w *Version) bool {
		return w.ID() != v.ID() && r.Read(w.Row).Effect == effect
	})
}

// nameOfSecond goes into an item's id, so it never changes.
func (r *Rules) nameOfSecond(v *Version) string {
	if effect := r.Read(v.Row).Effect; effect != "" {
		return "effect " + effect
	}
	return "completion " + strconv.FormatInt(v.Stamp, 10)
}
