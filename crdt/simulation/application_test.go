package simulation

import (
	"fmt"
	"slices"

	"github.com/idemesh/idemesh/crdt"
)

// habit is how a handler keeps its row.
type habit int

const (
	// claimFirst commits a pending row, works, and then updates the row.
	claimFirst habit = iota
	// oneTransaction does the same with one commit at the end.
	oneTransaction
	// insertAfter looks the key up, works, and inserts the result in the same transaction.
	insertAfter
	// storeAfter does the same with no transaction around it, and deletes any row before it inserts.
	storeAfter
)

// run is one run of a handler, as it really happened. Times are true times.
type run struct {
	region *region
	habit  habit
	token  int
	// began is when it looked the key up, and claimed when its claim committed.
	began, claimed int64
	created        int64
	// renewed is when it last wrote its pending row. lapsed is set once that was a lease ago.
	renewed int64
	lapsed  bool
	// retook is set if it took a pending row over, and next are the runs that took over its own.
	retook bool
	next   []*run
	// reported is set once it has written an outcome, or its region has deleted its row.
	reported, stored bool
	// displaced is set once a merge has replaced its row. lost excuses it from the promises.
	displaced, lost bool
	// freed are the effects whose rows had been removed on purpose where it ran, before it began.
	freed []string
}

// request is a client's try in one region.
func (w *world) request(r *region) {
	if r.open != nil {
		return
	}
	old, now := r.row, r.clock()
	h := &run{region: r, token: w.next(), began: w.now, created: now, freed: slices.Clone(w.freed[r])}
	claim := &row{created: now, expires: w.expiry(r), token: h.token, body: fmt.Sprint("request ", h.token)}
	if w.sameClaims {
		if claim.created, claim.token, claim.body = 0, 0, "request"; !w.style.forever {
			claim.expires = epoch + lasting
		}
	}
	switch {
	case old == nil:
		h.habit = []habit{claimFirst, claimFirst, claimFirst, claimFirst, oneTransaction, insertAfter, storeAfter}[w.random.IntN(7)]
	case old.expires <= now:
		w.free(r, old)
	case old.state == crdt.Completed && (old.status < 500 || w.style.lasting), w.chance(3):
		r.begin()
		r.write(old) // The row is only found to be busy or done.
		r.commit()
		return
	case old.state == crdt.Pending && (w.sameClaims || !w.chance(2) && now < old.created+lease):
		return
	default:
		claim.created, claim.expires, claim.body, h.retook = old.created, old.expires, old.body, old.state == crdt.Pending
		if old.state == crdt.Failed && w.chance(2) {
			h.habit = oneTransaction
		}
	}
	w.runs, w.active = append(w.runs, h), append(w.active, h)
	w.tell(r, "run %d begins, with habit %d", h.token, h.habit)
	if h.habit == insertAfter || h.habit == storeAfter {
		return
	}
	r.begin()
	w.write(h, claim)
	r.open.committed = append(r.open.committed, func() { h.claimed, h.renewed = w.now, w.now })
	if h.habit == claimFirst && !w.chance(4) {
		r.commit()
	}
	if w.style.hasty && r.open == nil && w.chance(2) {
		r.begin()
		w.write(h, nil)
		h.reported = true
		w.end(h)
		r.commit()
	}
}

func (w *world) expiry(r *region) int64 {
	if w.style.forever {
		return crdt.Never
	}
	if !w.style.expiring || w.chance(2) {
		return r.clock() + lasting
	}
	return r.clock() + []int64{lease / 2, 3 * lease}[w.random.IntN(2)]
}

// advance has a handler take its next step.
func (w *world) advance(h *run) {
	r := h.region
	if h.habit == oneTransaction {
		w.complete(h)
		return
	}
	if r.open != nil {
		return
	}
	r.begin()
	old := r.row
	if h.habit != claimFirst {
		w.complete(h)
		return
	}
	// Some applications guard their updates, and some do not.
	if old == nil || w.guards && old.state != crdt.Pending {
		r.open = nil
		w.end(h)
		return
	}
	next := *old
	switch n := w.random.IntN(12); {
	case (n < 3 || n < 10 && w.style.slow) && (old.token == h.token || !w.style.calm):
		if n == 0 && !w.sameClaims {
			next.body = fmt.Sprint("step ", w.next())
		}
		w.write(h, &next)
		r.open.committed = append(r.open.committed, func() { h.lapsed, h.renewed = h.lapsed || w.now-h.renewed >= lease, w.now })
		r.commit()
		return
	case n < 4 && !w.style.calm:
		w.tell(r, "run %d crashes", h.token)
		r.open = nil
		w.end(h)
		return
	case n < 9 && w.style.lasting && old.state == crdt.Completed && !w.protected(r, old):
		r.open = nil
		w.end(h)
		return
	case n < 6:
		w.write(h, nil)
	case n < 7 || n < 9 && w.style.failing:
		next.state, next.status, next.effect = crdt.Failed, 402, ""
		w.write(h, &next)
	default:
		w.complete(h)
		return
	}
	h.reported = true
	w.end(h)
	r.commit()
}

// complete charges, and stores that in the open transaction.
func (w *world) complete(h *run) {
	r := h.region
	w.end(h)
	old := r.open.row
	result := row{created: h.created, expires: w.expiry(r), token: h.token, body: fmt.Sprint("answer ", h.token)}
	switch {
	case h.habit == storeAfter:
		result.created = r.clock()
		if old != nil {
			w.undo(r, old)
			w.takeOver(h, old, nil)
			r.write(nil)
		}
	case h.habit == insertAfter && old != nil:
		r.open = nil // The insert fails, as it would on one database.
		return
	case old != nil:
		result = *old
	}
	result.state, result.status, result.effect = crdt.Completed, []int{201, 201, 201, 201, 201, 201, 402, 503}[w.random.IntN(8)], fmt.Sprint("charge ", h.token)
	c := &charge{run: h, since: w.now, made: w.now, status: result.status, ownRow: old == nil || old.token == h.token}
	if h.habit == claimFirst && old.token == h.token && old.state == crdt.Pending && !h.displaced {
		c.since = h.began
	}
	w.write(h, &result)
	h.reported, h.stored = true, true
	r.open.committed = append(r.open.committed, func() {
		c.at, c.tx, c.unlogged, w.charges[result.effect] = w.now, r.wal[len(r.wal)-1].Tx, r.slotLost, c
	})
	r.commit()
}

func (w *world) end(h *run) {
	w.active = slices.DeleteFunc(w.active, func(other *run) bool { return other == h })
}

// maintain is a cleaner's or an operator's write.
func (w *world) maintain(r *region) {
	old := r.row
	if r.open != nil || old == nil {
		return
	}
	next := *old
	switch n := w.random.IntN(4); {
	case old.expires > r.clock() && old.state != crdt.Completed:
		return
	case old.expires <= r.clock() || n < 2 && !w.style.lasting:
		r.begin()
		w.write(&run{region: r}, nil)
	case n == 2:
		if next.expires += lease; w.style.forever {
			next.expires, next.body = crdt.Never, old.body+"."
		}
		r.begin()
		w.write(&run{region: r}, &next)
	default:
		next.body = fmt.Sprint("edit ", w.next())
		r.begin()
		w.write(&run{region: r}, &next)
	}
	r.commit()
}
