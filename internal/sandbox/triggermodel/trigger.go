package triggermodel

import (
	"cmp"
	"slices"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Each function here has its namesake in migrations/trigger.sql or trigger_records.sql.

const (
	retakenLifetime = int64(time.Hour / time.Microsecond)
	relockAfter     = int64(keytable.RelockAfter / time.Microsecond)
)

// meaning is what a write is taken to do.
type meaning int

const (
	edit meaning = iota
	relock
	fresh
	reuse
	revival
	takeover
	retry
	reopening
	late
)

// history returns the time and the floor for a write.
func (r *Region) history() (moment, floor int64) {
	moment = r.Clock
	for _, v := range r.Versions() {
		moment = max(moment, v.Born+1, v.Edit+1)
		if v.State == crdt.Completed && (v.Deleted || v.Expiry <= r.Clock) {
			floor = max(floor, v.Edit)
		}
	}
	return moment, floor
}

// inDoubt reports whether a write may be the late outcome of a handler whose row was replaced.
func (r *Region) inDoubt() bool {
	old := r.Shown
	if old.Origin != r.Name || old.State == crdt.Failed || old.State == crdt.Pending && old.TakenOver {
		for _, item := range r.Items {
			if item.Reason == crdt.LeaseExpired {
				return true
			}
		}
	}
	return false
}

func (r *Region) hide(v crdt.Version) {
	if r.Hidden = append(r.Hidden, v); v.Editor == r.Name {
		r.written = append(r.written, v)
	}
}

func (r *Region) endExecution(v crdt.Version, moment int64) {
	v.Edit, v.Editor, v.Deleted = moment, r.Name, true
	r.hide(v)
}

func (r *Region) removeRow(moment int64) {
	if old := *r.Shown; old.Expiry > r.Clock {
		r.endExecution(old, moment)
	} else if len(r.Hidden) > 0 || old.Expiry >= r.Horizon {
		r.hide(old)
	}
}

func (r *Region) endHidden(moment int64, states ...crdt.State) {
	sorted := slices.SortedFunc(slices.Values(r.Hidden), func(a, b crdt.Version) int {
		order := func(v crdt.Version) []int64 {
			if v.Deleted {
				return []int64{v.Born, v.Stamp, 1, v.Edit}
			}
			return []int64{v.Born, v.Stamp, 0, v.Edit}
		}
		return cmp.Or(cmp.Compare(a.Origin, b.Origin), slices.Compare(order(b), order(a)), cmp.Compare(b.Editor, a.Editor))
	})
	same := func(a, b crdt.Version) bool { return a.Origin == b.Origin && a.Born == b.Born }
	for _, v := range slices.CompactFunc(sorted, func(a, b crdt.Version) bool { return same(a, b) && a.Stamp == b.Stamp }) {
		if !same(v, *r.Shown) && !v.Deleted && slices.Contains(states, v.State) {
			r.endExecution(v, moment)
		}
	}
}

func (r *Region) finishEarlier(successor crdt.Version) {
	for _, v := range slices.Clone(r.Hidden) {
		if v.Deleted && v.State != crdt.Completed && v.Editor == successor.Origin && v.Edit == successor.Born {
			r.finishEarlier(v)
			v.FinishedElsewhere = true
			r.endExecution(v, r.Shown.Edit)
		}
	}
}

// insert is INSERT into a table that has no row of the key.
func (r *Region) insert(c Content) {
	moment, floor := r.history()
	r.stamp(c, fresh, moment, floor)
}

// delete is DELETE of the shown row.
func (r *Region) delete() {
	moment, _ := r.history()
	switch old := r.Shown; {
	case old.Expiry <= r.Clock:
	case old.State == crdt.Completed && r.inDoubt():
		return
	case old.State == crdt.Completed:
		r.endHidden(moment, crdt.Failed, crdt.Completed)
	case r.flaws.ReleaseEndsFailures:
		r.endHidden(moment, crdt.Failed)
	}
	r.removeRow(moment)
	r.Shown = nil
}

func (r *Region) meaning(c Content, inDoubt bool) meaning {
	old, before := r.Shown, ContentOf(r.Shown.Row)
	own := old.Origin == r.Name && !old.Adopted
	expired, renewed := min(old.Expiry, before.Expires) <= r.Clock, c.Expires != before.Expires && c.Expires > r.Clock
	before.Expires = c.Expires
	onlyExpiryChanged := before == c

	switch old.State {
	case crdt.Pending:
		switch {
		case c == ContentOf(old.Row):
		case !own && (c.State != old.State || !r.flaws.TakeoverByStateOnly):
			return takeover
		case expired && renewed && c.State == crdt.Pending:
			return reuse
		case own && old.Format2 && c.State == old.State && r.Clock >= old.Born+relockAfter:
			return relock
		}
	case crdt.Failed:
		switch {
		case expired && renewed:
			return reuse
		case !own || inDoubt && c.State != old.State, c.State == crdt.Completed:
			return takeover
		case c.State == crdt.Pending:
			return retry
		}
	case crdt.Completed:
		switch {
		case expired && renewed && onlyExpiryChanged:
			return revival
		case expired && (renewed || c.State != crdt.Completed):
			return reuse
		case inDoubt && old.Expiry > r.Clock && !onlyExpiryChanged:
			return late
		case c.State != crdt.Completed:
			return reopening
		}
	}
	return edit
}

// update is UPDATE of the shown row.
func (r *Region) update(c Content) {
	old, before := *r.Shown, ContentOf(r.Shown.Row)
	if c == before && (old.Origin != r.Name || old.State != crdt.Pending) {
		return
	}
	moment, floor := r.history()
	if len(r.Hidden) == 0 {
		floor = 0
	}
	floor = max(floor, old.Floor)
	inDoubt := r.inDoubt()
	meant := r.meaning(c, inDoubt)
	switch meant {
	case late:
		return
	case reopening:
		for _, v := range r.Versions() {
			if v.State == crdt.Completed {
				floor = max(floor, v.Edit)
			}
		}
		r.endHidden(moment, crdt.Failed, crdt.Completed)
		r.removeRow(moment)
		moment++
	case reuse, revival:
		r.removeRow(moment)
		if old.State == crdt.Completed {
			floor = max(floor, old.Edit)
		}
	case takeover, retry:
		old.Expiry = max(old.Expiry, moment+1)
		r.endExecution(old, moment)
	default:
		if old.State == crdt.Completed && old.Format2 && c.Effect != before.Effect {
			r.hide(old)
		}
	}
	r.stamp(c, meant, moment, floor)
	if old.State != crdt.Completed && c.State == crdt.Completed && meant != reuse && !inDoubt {
		r.finishEarlier(*r.Shown)
	}
}

func (r *Region) stamp(c Content, meant meaning, moment, floor int64) {
	old, expiry := r.Shown, c.Expires
	if old != nil && c.Expires == ContentOf(old.Row).Expires {
		expiry = old.Expiry
	}
	v := crdt.Version{Origin: r.Name, Born: moment, Stamp: moment, Expiry: expiry, Floor: floor, Format2: r.Format2}
	switch meant {
	case edit, relock:
		v = *old
		v.Relocked = old.Relocked || meant == relock
		v.Expiry = max(expiry, min(old.Expiry, r.Clock))
		if c.State != old.State || meant == relock || r.flaws.UnfrozenStamp {
			v.Stamp = moment
		}
	case retry:
		v.TakenOver = old.TakenOver
	case takeover, revival:
		v.TakenOver = true
	}
	if meant != edit && meant != relock && meant != fresh && c.State == crdt.Pending && expiry <= r.Clock {
		v.Expiry = r.Clock + retakenLifetime
	}
	if r.flaws.NoFloor {
		v.Floor = 0
	}
	v.State, v.Row, v.Edit, v.Editor = c.State, c.row(), moment, r.Name
	r.Shown, r.written = &v, append(r.written, v)
}
