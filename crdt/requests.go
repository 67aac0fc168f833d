package crdt

import (
	"math"
	"slices"
)

// Peek brings a copy of an entry up to a row that capture has yet to read. The row has no
// columns if there is none. What it adds is a forecast: capture will give it other times.
func (r *LedgerRules) Peek(e *Entry, row Row, now int64) {
	e.Table, e.Ahead = *e.Current(), nil
	w := Write{Op: Update, Row: row, Place: math.MaxInt64, Tx: Tx{Time: now}}
	if row.Columns == nil {
		w.Op = Delete
	} else if e.Table.State == NoRow {
		w.Op = Insert
	}
	r.Capture(e, w, Progress{})
	r.Commit(e)
}

// Release is an operator's word that no run of the key will report any more. It ends the unfinished executions
// that the table does not show, so that none takes the place of its row, and lets the application's writes count again.
func (r *LedgerRules) Release(e *Entry, at Progress) Captured {
	e.Pass(at)
	c := capturing{LedgerRules: r, entry: e, tx: Tx{Time: at.Clock}, asOf: math.MaxInt64}
	moment, _ := c.timeAndFloor()
	shown := e.Current().Shown
	for _, v := range r.Executions(Input{Hidden: e.All()}) {
		if v.State != Completed && !v.Deleted && (shown == nil || shown.ID() != v.ID()) {
			c.end(*v, moment)
		}
	}
	e.Doubts = nil
	return c.out
}

// All returns a copy of the entry's versions.
func (e *Entry) All() []Version {
	versions := make([]Version, len(e.Versions))
	for i, v := range e.Versions {
		versions[i] = v.Version
	}
	return versions
}

// Replayed returns the record of a replay that was made before capture had read the result. That was this region's last one.
func (r *LedgerRules) Replayed(e *Entry, replay Version) (Version, bool) {
	results := slices.DeleteFunc(slices.Clone(e.Versions), func(v *Known) bool { return !r.own(v) || !v.isResult() || v.Born > replay.Edit })
	if len(results) == 0 {
		return Version{}, false
	}
	last := slices.MaxFunc(results, func(a, b *Known) int { return a.ID().compare(b.ID()) })
	return NewReplay(last.ID(), replay.Editor, replay.Edit, replay.Row), true
}
