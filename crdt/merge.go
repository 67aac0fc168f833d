package crdt

import "slices"

// Rules merges on behalf of one region.
type Rules struct {
	Region string
	// Lease is how long after its last write a running handler keeps its row.
	Lease int64
	// Local names the columns whose values may differ between regions.
	Local []string
	// Read extracts from a row what a verdict depends on.
	Read func(Row) Outcome
	// NeedsEffect is set when rows are expected to name their side effect. It only orders the reasons to hold an item.
	NeedsEffect bool
	// NoStatus is set if rows store no status, so that any failed row may be a decline.
	NoStatus bool
	Mapping  Mapping
	// Skew is by how much the regions' clocks are known to differ.
	Skew int64
	// Upgraded is when this region left the release that took a provisional
	// outcome for a result, or zero. Rows last written before then keep their verdict.
	Upgraded int64
}

// Input is all that a region holds and has just learnt of one key.
type Input struct {
	// Shown is the row in the application's table, if there is one.
	Shown *Version
	// Hidden is what the region keeps beside the table, in any order, with repeats.
	Hidden   []Version
	Incoming []Version
	// From is the region that Incoming was read from, if known. Where two
	// copies of one version differ, its last writer's copy is the right one.
	From string
	Now  int64
	// Horizon is the time past which this region and all its peers have heard each other.
	Horizon int64
	// Pinned keeps Shown in the table, whatever should stand.
	Pinned bool
	// Displaced names runs of this region that earlier merges have taken the row from.
	Displaced []ItemID
}

// holds reports whether the region knew of an execution before Incoming.
func (in Input) holds(id ID) bool {
	return in.Shown != nil && in.Shown.ID() == id || slices.ContainsFunc(in.Hidden, func(v Version) bool { return v.ID() == id && !v.Replay })
}

func (in Input) displaced(v *Version) bool {
	return slices.Contains(in.Displaced, ItemID{Loser: v.ID()})
}

// Result is the key's new state. Its versions point into the Input, so that
// the caller can tell by address what has to be written.
type Result struct {
	Shown  *Version
	Hidden []*Version

	Conflicts []Conflict
	// Owed and Withdrawn speak only of this region's own executions.
	Owed      []Compensation
	Withdrawn []Withdrawal

	// LeaseEnds, if not zero, is when to merge again because a running handler
	// is keeping other versions waiting.
	LeaseEnds int64
	// Waits is set if the table was pinned, and should show something else.
	Waits bool
	// Forget, if not zero, is the horizon past which a merge drops hidden versions.
	Forget int64
	// LastExpiry is the latest expiry among the key's executions.
	LastExpiry int64
}

// Merge decides one key. Once no handler is running, the result depends on
// the set of versions alone, not on their order, repetition or batching.
//
// Of each execution it keeps the winning version, and any second result: a
// completion from before a restore, or an effect that a write has replaced.
func (r *Rules) Merge(in Input) Result {
	var out Result
	found := findRecords(in)
	if len(found) > 0 {
		in.Horizon = 0
	}
	known, second := r.latest(in, &out)
	known = dropForgotten(known, in)
	second = slices.DeleteFunc(second, func(v *Version) bool { return find(known, v.ID()) == nil })
	r.judgeRecovery(known, in, &out)
	replays := lastReplays(in)

	// A lone execution is by far the commonest case, and needs no judging.
	if len(known) == 1 && len(second)+len(replays)+len(found)+len(in.Hidden) == 0 && len(in.Incoming) > 0 && !known[0].Deleted && known[0].Expiry > in.Now {
		if known[0] == in.Shown || !in.Pinned && r.leaseEnd(in.Shown) <= in.Now {
			out.Shown, out.LastExpiry = known[0], known[0].Expiry
			return out
		}
	}

	contest := r.newContest(known, found)
	contest.replays, contest.firstDeletions = replays, firstDeletions(known, in)
	out.Shown = contest.top()
	if end := r.leaseEnd(in.Shown); out.Shown != in.Shown && end > in.Now {
		out.Shown, out.LeaseEnds = in.Shown, end
	}
	if top := out.Shown; top != nil && top.Expiry <= in.Now && (in.Shown == nil || top.ID() != in.Shown.ID() && top.Expiry <= in.Shown.Born) {
		// Each region purges its own rows: do not bring back one from the key's last use, or remove the next for it.
		out.Shown = contest.standingVersion(in.Shown)
	}
	if in.Pinned && out.Shown != in.Shown {
		contest.next, out.Shown, out.Waits = out.Shown, in.Shown, true
	}
	for _, v := range known {
		out.LastExpiry = max(out.LastExpiry, v.Expiry)
	}
	r.judgeSecondResults(&contest, second, &out)
	r.judge(contest, in, &out)
	beside := second
	for _, v := range contest.firstDeletions {
		if !slices.Contains(beside, v) {
			beside = append(beside, v)
		}
	}
	if out.LeaseEnds == 0 && !out.Waits {
		out.Hidden, out.Forget = keepHidden(known, beside, out.Shown, in.Horizon)
	} else {
		// What waits for the handler may be the end of its own row, however old.
		out.Hidden, _ = keepHidden(known, beside, out.Shown, 0)
	}
	keepReplays(replays, in.Horizon, &out)
	found.keep(in, &out)
	return out
}

// Executions returns the winning version of each execution in the input.
func (r *Rules) Executions(in Input) []*Version {
	known, _ := r.latest(in, &Result{})
	return known
}

// leaseEnd returns until when the shown row belongs to a handler running
// here. A plain UPDATE does not say which execution it is meant for, so such a
// row must not be replaced under the handler.
func (r *Rules) leaseEnd(shown *Version) int64 {
	switch {
	case shown == nil || shown.State != Pending || shown.Origin != r.Region:
		return 0
	case shown.Editor == r.Region:
		return shown.Edit + r.Lease
	case shown.Editor == "":
		return shown.Born + r.Lease
	}
	return 0
}

// latest returns the winning version of each execution, ordered by ID, and the second results.
func (r *Rules) latest(in Input, out *Result) (known, second []*Version) {
	all := make([]*Version, 0, 1+len(in.Hidden)+len(in.Incoming))
	if in.Shown != nil {
		all = append(all, in.Shown)
	}
	for i := range in.Hidden {
		all = append(all, &in.Hidden[i])
	}
	for i := range in.Incoming {
		all = append(all, &in.Incoming[i])
	}
	all = slices.DeleteFunc(all, func(v *Version) bool { return v.Replay })
	// Stable, so that on a tie what is already stored stays and nothing is written.
	slices.SortStableFunc(all, func(a, b *Version) int { return a.ID().compare(b.ID()) })

	known = all[:0]
	for len(all) > 0 {
		winner, n := all[0], 1
		for ; n < len(all) && all[n].ID() == winner.ID(); n++ {
			winner = r.pick(winner, all[n], in, out)
		}
		second = append(second, r.secondResults(winner, all[:n])...)
		known, all = append(known, winner), all[n:]
	}
	return known, second
}

// firstDeletions returns the earliest deletion of each result whose winning version is a later one. The key was free from then on.
func firstDeletions(known []*Version, in Input) (first []*Version) {
	for _, last := range known {
		if !last.Deleted || !last.isResult() {
			continue
		}
		earliest := last
		for _, versions := range [][]Version{in.Hidden, in.Incoming} {
			for i := range versions {
				if v := &versions[i]; v.Deleted && v.isResult() && v.ID() == last.ID() && v.Edit < earliest.Edit {
					earliest = v
				}
			}
		}
		if earliest != last {
			first = append(first, earliest)
		}
	}
	return first
}

func find(versions []*Version, id ID) *Version {
	if at := slices.IndexFunc(versions, func(v *Version) bool { return v.ID() == id }); at >= 0 {
		return versions[at]
	}
	return nil
}

// pick chooses between two versions of one execution, and records a conflict
// if they should have been copies of each other but are not.
func (r *Rules) pick(held, other *Version, in Input, out *Result) *Version {
	order := compareVersions(held, other)
	winner, loser := held, other
	if order < 0 {
		winner, loser = other, held
	}
	// After a restore a write can be captured again, with another large value fetched for it.
	untouched := held.Editor == "" && other.Editor == "" || order == 0 && held.Unseen && other.Unseen
	fromWriter := order == 0 && held == in.Shown && other.Editor == in.From && in.From != r.Region
	if !untouched && !fromWriter {
		return winner
	}
	content := compareRows(held.Row, other.Row, r.Local)
	if content == 0 {
		return winner
	}
	rule := ByContent
	switch {
	case !untouched:
		winner, loser, rule = other, held, ByLastWriterCopy
	case held.State != other.State && winner.State == Completed:
		rule = ByCompletion
	case order == 0 && content < 0:
		winner, loser = other, held
	}
	out.Conflicts = append(out.Conflicts, Conflict{Kind: CopiesDiffer, Rule: rule, Loser: loser, Winner: winner})
	return winner
}
