package crdt

import (
	"cmp"
	"slices"
)

// Past sums up a key's retired versions: ended executions on which no verdict depends. They are
// stored apart from the entry, so that a key that is tried thousands of times costs what any other does.
type Past struct {
	// Until is the last Edit among them, and Floor the last completion.
	Until, Floor int64
	// Expiry is their last expiry, and Arrived the last arrival of a result.
	Expiry  int64
	Arrived Place
}

// Needs reports whether a merge of the entry with some incoming versions needs
// retired ones: those whose Edit is at least since. They come back through [Entry.Recall].
func (e *Entry) Needs(incoming []Version) (since int64, needed bool) {
	since = Never
	for _, v := range incoming {
		since = min(since, v.beginning())
		if v.Floor < e.Past.Floor {
			since = min(since, v.Floor+1)
		}
	}
	for _, v := range e.Versions {
		if v.Floor < e.Past.Floor && (!v.Deleted || v.isResult()) {
			since = min(since, v.Floor+1)
		}
	}
	return since, since <= e.Past.Until && e.Past.Until != 0
}

// Recall takes back all the retired versions whose Edit is at least since.
func (e *Entry) Recall(since int64, versions []*Known) {
	e.Versions = append(e.Versions, versions...)
	e.Past.Until, e.Past.Floor = min(e.Past.Until, since-1), min(e.Past.Floor, since-1)
}

// retire takes the oldest ended executions out of an entry that has more than the window holds.
func (r *LedgerRules) retire(e *Entry, at Progress) (retired []*Known) {
	if len(e.Versions) <= r.Window {
		return nil
	}
	ended := slices.DeleteFunc(slices.Clone(e.Versions), func(v *Known) bool { return !v.Deleted || v.Replay })
	slices.SortFunc(ended, func(a, b *Known) int { return cmp.Or(cmp.Compare(a.Edit, b.Edit), cmp.Compare(a.Born, b.Born)) })
	// This region's last run that another took over answers for those before it, should nobody finish them.
	var waiting *Known
	for _, v := range ended {
		if r.running(v) && v.Editor != v.Origin && !v.FinishedElsewhere {
			waiting = v
		}
	}
	for _, v := range ended[:max(len(ended)-r.Window, 0)] {
		if v != waiting && !e.lastDoubted(v) && v.Arrived <= at.Commit && !slices.ContainsFunc(e.Versions, v.mattersTo) {
			retired = append(retired, v)
			e.Past.Until, e.Past.Expiry = max(e.Past.Until, v.Edit), max(e.Past.Expiry, v.keptUntil())
			if v.isResult() {
				e.Past.Floor, e.Past.Arrived = max(e.Past.Floor, v.Stamp), max(e.Past.Arrived, v.Arrived)
			}
		}
	}
	e.Versions = slices.DeleteFunc(e.Versions, func(v *Known) bool { return slices.Contains(retired, v) })
	return retired
}

// mattersTo reports whether a verdict on w may depend on v, which has ended.
func (v *Known) mattersTo(w *Known) bool {
	switch {
	case v == w, v.ID() == w.ID() && v.isResult() && w.isResult() && w.Deleted && v.Stamp == w.Stamp: // A rival recalls both deletions.
		return false
	case v.ID() == w.ID(), !w.Deleted && v.Editor == w.Origin && v.Edit == w.Born: // w carries on v's row.
		return true
	case w.isResult():
		return v.isResult() && rivals(&v.Version, &w.Version)
	}
	return v.isResult() && !w.Deleted && v.Stamp > w.Floor
}
