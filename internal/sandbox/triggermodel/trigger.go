package triggermodel

import (
	"cmp"
	"slices"

	"github.com/idemesh/idemesh/crdt"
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

func (r *Region) start(c Content, moment, floor, expiry int64, takenOver bool) {
	r.show(crdt.Version{Origin: r.Name, Born: moment, Stamp: moment, Expiry: expiry, Floor: floor, TakenOver: takenOver}, c, moment)
}

func (r *Region) show(v crdt.Version, c Content, moment int64) {
	v.State, v.Row, v.Edit, v.Editor = c.State, c.row(), moment, r.Name
	if r.flaws.NoFloor {
		v.Floor = 0
	}
	r.Shown, r.written = &v, append(r.written, v)
}

func (r *Region) hide(v crdt.Version) {
	if r.Hidden = append(r.Hidden, v); v.Editor == r.Name {
		r.written = append(r.written, v)
	}
}

// retire keeps the row that is leaving the table.
func (r *Region) retire(moment int64, contested, finishedElsewhere bool) {
	v := *r.Shown
	if livedOut := v.Expiry <= r.Clock && !finishedElsewhere; !livedOut {
		v.Edit, v.Editor, v.Deleted, v.FinishedElsewhere = moment, r.Name, true, finishedElsewhere
	} else if !contested && v.Expiry < r.Horizon {
		return
	}
	r.hide(v)
}

// inDoubt reports whether a write may be the late outcome of a handler whose row was replaced.
func (r *Region) inDoubt() bool {
	for _, item := range r.Items {
		if item.Reason == crdt.LeaseExpired && (r.Shown.Origin != r.Name || r.Shown.State == crdt.Failed) {
			return true
		}
	}
	return false
}

// insert is INSERT into a table that has no row of the key.
func (r *Region) insert(c Content) {
	moment, floor := r.history()
	r.start(c, moment, floor, c.Expires, false)
}

// delete is DELETE of the shown row.
func (r *Region) delete() {
	old, contested := r.Shown, len(r.Hidden) > 0
	moment, _ := r.history()
	if old.Expiry > r.Clock {
		if old.State == crdt.Completed && r.inDoubt() {
			return
		}
		for _, v := range latest(r.Hidden) {
			if !v.Deleted && (v.State == crdt.Failed || v.State == crdt.Completed && old.State == crdt.Completed) {
				v.Edit, v.Editor, v.Deleted = moment, r.Name, true
				r.hide(v)
			}
		}
	}
	r.retire(moment, contested, false)
	r.Shown = nil
}

// latest keeps the winning version of each execution.
func latest(versions []crdt.Version) []crdt.Version {
	rank := func(v crdt.Version) []int64 {
		completed, deleted := int64(v.State/crdt.Completed), int64(0)
		if v.Deleted {
			deleted = 1
		}
		return []int64{v.Born, completed, v.Stamp, deleted, v.Edit}
	}
	sorted := slices.SortedFunc(slices.Values(versions), func(a, b crdt.Version) int {
		return cmp.Or(cmp.Compare(a.Origin, b.Origin), slices.Compare(rank(b), rank(a)), cmp.Compare(b.Editor, a.Editor))
	})
	return slices.CompactFunc(sorted, func(a, b crdt.Version) bool { return a.Origin == b.Origin && a.Born == b.Born })
}

// update is UPDATE of the shown row.
func (r *Region) update(c Content) {
	old, before, contested := *r.Shown, ContentOf(r.Shown.Row), len(r.Hidden) > 0
	moment, floor := r.history()
	if !contested {
		floor = 0
	}
	floor = max(floor, old.Floor)
	expiry, expiryChanged := old.Expiry, c.Expires != before.Expires
	if expiryChanged {
		expiry = c.Expires
	}
	stateChanged := c.State != before.State
	before.Expires = c.Expires
	onlyExpiryChanged := before == c
	expired := min(old.Expiry, ContentOf(old.Row).Expires) <= r.Clock

	switch {
	case expired && (old.State != crdt.Pending || c.State == crdt.Pending) &&
		(expiryChanged && expiry > r.Clock || old.State == crdt.Completed && c.State != crdt.Completed):
		r.retire(moment, contested, false)
		if old.State == crdt.Completed {
			floor = max(floor, old.Edit)
		}
		r.start(c, moment, floor, expiry, c.State == crdt.Completed && onlyExpiryChanged)
		return
	case old.State == crdt.Completed:
		if c.State != crdt.Completed || r.inDoubt() && old.Expiry > r.Clock && !onlyExpiryChanged {
			return
		}
	case stateChanged && (old.Origin != r.Name || old.Adopted || r.inDoubt()):
		r.retire(moment, contested, c.State == crdt.Completed && !r.inDoubt())
		r.start(c, moment, floor, expiry, true)
		return
	}
	if stateChanged || r.flaws.UnfrozenStamp {
		old.Stamp = moment
	}
	if stateChanged && old.State == crdt.Failed {
		old.Floor = floor
	}
	old.Expiry = max(expiry, min(old.Expiry, r.Clock))
	r.show(old, c, moment)
}
