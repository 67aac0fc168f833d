package simulation

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/idemesh/idemesh/crdt"
)

// truth is what really happened, and the first promise that broke.
type truth struct {
	runs    []*run
	charges map[string]*charge
	// freed holds the effects whose rows each region has seen removed on purpose.
	freed map[*region][]string
	// ended is when a result was first deleted or reopened, or 0.
	ended                      int64
	adopted, gapped, truncated bool
	// bodyLost is set if a row had gone before its large value could be fetched.
	bodyLost bool
	refunded []string
	broken   string
}

// charge is an effect that was stored in a row.
type charge struct {
	run *run
	// since is when its row was claimed, made when it was charged, and at when it committed.
	since, made, at int64
	// deleted is when an application first committed the deletion of its row, or 0. deleter is its region.
	deleted int64
	deleter *region
	tx      crdt.Tx
	status  int
	ownRow  bool
	// unlogged is set if no slot gave its write. lost is set if it was then undone again, or a restore lost it.
	unlogged, lost bool
}

func (t *truth) failf(format string, args ...any) {
	t.broken = cmp.Or(t.broken, fmt.Sprintf(format, args...))
}

func (w *world) holder(r *row) *run {
	if at := slices.IndexFunc(w.runs, func(h *run) bool { return r != nil && h.token == r.token }); at >= 0 {
		return w.runs[at]
	}
	return nil
}

// protected reports whether a row is another region's result, and a run here is in doubt.
func (w *world) protected(r *region, old *row) bool {
	c := w.charges[old.effect]
	return c != nil && c.run.region != r && c.ownRow && old.isResult(r.clock()) && slices.ContainsFunc(slices.Collect(maps.Values(r.items)), func(it item) bool {
		return it.reason == crdt.LeaseExpired && !it.withdrawn
	})
}

// write is the application's statement, with what it means for the promises.
func (w *world) write(h *run, next *row) {
	r := h.region
	old := r.open.row
	if old != nil && old.state == crdt.Completed && (next == nil || next.state != crdt.Completed) && !w.protected(r, old) {
		w.ended = cmp.Or(w.ended, w.now)
		w.free(r, old)
		if c := w.charges[old.effect]; c != nil && next == nil && !w.style.restores {
			r.open.committed = append(r.open.committed, func() { c.deleted, c.deleter = cmp.Or(c.deleted, w.now), cmp.Or(c.deleter, r) })
		}
	}
	if old != nil && (next == nil || next.effect != old.effect) {
		w.undo(r, old)
	}
	w.takeOver(h, old, next)
	r.write(next)
}

// takeOver notes a write to another run's unfinished row.
func (w *world) takeOver(h *run, old, next *row) {
	if before := w.holder(old); before != nil && before != h && old.state != crdt.Completed {
		before.next = append(before.next, h)
		before.reported = before.reported || before.region == h.region && (next == nil || next.state != crdt.Pending)
		before.lapsed = true
	}
}

func (w *world) free(r *region, old *row) { w.freed[r] = append(w.freed[r], old.effect) }

// undo excuses a charge whose row goes before a scan could find it.
func (w *world) undo(r *region, old *row) {
	if c := w.charges[old.effect]; c != nil && c.run.region == r && c.unlogged && (r.slotLost || r.at.Gap.State != crdt.GapClosed) {
		c.lost = true
	}
}

func (w *world) watchTruncation(r *region) {
	w.truncated = true
	if r.row != nil {
		w.undo(r, r.row)
	}
	if h := w.holder(r.row); h != nil {
		h.lost = true
	}
}

func (w *world) watchSlotLoss(r *region) {
	w.gapped = true
	last := r.row
	if r.open != nil {
		last = r.open.row
	}
	for effect, c := range w.charges {
		if c.run.region == r && !r.at.Has(c.tx) {
			c.unlogged, c.lost = true, c.lost || last == nil || last.effect != effect
		}
	}
}

// watchRestore excuses the charges of which no other region has heard.
func (w *world) watchRestore(r *region) {
	for effect, c := range w.charges {
		heard := slices.ContainsFunc(r.peers(), func(peer *region) bool {
			return slices.ContainsFunc(peer.entry.Versions, func(v *crdt.Known) bool { return decode(v.Row).effect == effect })
		})
		c.lost = c.lost || c.run.region == r && !heard
	}
	for _, h := range w.runs {
		h.lost = h.lost || h.region == r
	}
	w.freed[r] = nil
}

func (w *world) watchMerge(r *region, next *row) {
	old, now := r.row, r.clock()
	// A row that takes the place of a result which capture has yet to read undoes its deletion.
	for _, c := range w.charges {
		if c.deleter == r && c.run.region == r && !r.at.Has(c.tx) {
			c.deleted = 0
		}
	}
	if !r.heardOfAnother && !w.gapped && !w.truncated && !w.style.copies {
		w.failf("do no harm: with no row from another region, %s replaces %v by %v", r.name, old, next)
	}
	if !w.style.expiring && w.ended == 0 && old.isResult(now) && !next.isResult(now) && !w.charges[old.effect].isLost() {
		w.failf("completed stays: %s replaces %v by %v", r.name, old, next)
	}
	if old.isResult(now) && next == nil {
		w.free(r, old)
	}
	if h := w.holder(next); h != nil && h.region == r && next.state == crdt.Pending && h.reported && !h.displaced && !h.lapsed && !h.lost && !h.retook &&
		!w.gapped && !w.style.expiring && !w.style.restores && !w.sameClaims {
		w.failf("no false doubt: a merge puts back the claim of run %d, which has ended", h.token)
	}
	h := w.holder(old)
	if h == nil || h.region != r || old.state != crdt.Pending || next != nil && next.token == old.token && next.state == crdt.Pending {
		return
	}
	if !h.lapsed && !h.lost && !h.displaced && slices.Contains(w.active, h) && w.now < h.renewed+lease {
		w.failf("a running handler keeps its row: run %d loses it", h.token)
	}
	h.displaced = h.displaced || !h.reported || slices.Contains(w.active, h)
}

func (c *charge) isLost() bool { return c != nil && c.lost }

// watchDelivery checks an item that goes out without a person.
func (w *world) watchDelivery(r *region, it item) {
	w.tell(r, "refunds %q, for %q", it.loser, it.winner)
	loser, winner := w.charges[it.loser], w.charges[it.winner]
	switch {
	case loser == nil || winner == nil || loser == winner:
		w.failf("only what is proven: %q is refunded for %q", it.loser, it.winner)
		return
	case slices.Contains(w.refunded, it.loser):
		w.failf("one survivor: %q is refunded twice", it.loser)
	}
	w.checkRace(it.loser, it.winner)
	w.refunded = append(w.refunded, it.loser)
	// One that replaces the winner's or the loser's effect is reported on its own.
	for effect, c := range w.charges {
		if !w.style.expiring && !w.style.restores && w.ended == 0 && c != loser && c != winner && c.at < it.judged && c.ownRow && !c.lost && !c.run.displaced {
			w.failf("no false refund: %q goes out, though %q had completed as well", it.loser, effect)
		}
	}
}

// checkRace requires that two charges were for one use of the key, and that the one to be undone began first.
func (w *world) checkRace(undone, kept string) {
	switch loser, winner := w.charges[undone], w.charges[kept]; {
	case slices.Contains(winner.run.freed, undone) || slices.Contains(loser.run.freed, kept), loser.deleted != 0 && loser.deleted < winner.run.began:
		w.failf("no false refund: the key was freed between %q and %q", undone, kept)
	case loser.ownRow && winner.ownRow && !loser.run.retook && !winner.run.retook && loser.run.began > max(winner.run.began, winner.run.claimed):
		w.failf("the client's answer stands: %q began after %q", undone, kept)
	}
}

// check holds once everything has settled.
func (w *world) check() {
	w.checkConvergence()
	w.checkSettlement()
	named, open := map[string]bool{}, 0
	for _, r := range w.regions {
		for id, it := range r.items {
			if !it.withdrawn {
				named[it.loser], open = true, open+1
				w.checkOwed(r, id, it)
			}
			for _, effect := range it.evidence {
				named[effect] = true
			}
		}
	}
	// A key's lifetime may be over before a claim commits: at its expiry or, without one, a lease after its deletion.
	if !w.style.expiring && (!w.style.forever || !w.overlong) {
		w.checkCharges(named)
	}
	for _, h := range w.runs {
		// One that retook a row of its own region is the same execution as the run before it.
		if h.displaced && !h.retook && !w.accounted(h) && open == 0 && !w.gapped && !w.style.expiring {
			w.failf("nothing silent: run %d lost its row, and there is no item", h.token)
		}
	}
}

func (w *world) checkOwed(r *region, id crdt.ItemID, it item) {
	if id.Loser.Origin != r.name && id.Loser != (crdt.ID{}) {
		w.failf("one survivor: %s owes for an execution of %s", r.name, id.Loser.Origin)
	}
	// A row that expires under its handler, and is then taken over, leaves that handler in doubt.
	if w.style.calm && (it.reason == crdt.Plain || !w.gapped && !w.truncated && !w.adopted && (it.kind != crdt.InDoubt || !w.style.expiring)) {
		w.failf("no false refund: %s owes %v with no race", r.name, it)
	}
	unaccounted := func(h *run) bool { return h.region == r && (h.displaced || h.lapsed || h.lost || !h.reported) }
	if it.kind == "" {
		w.failf("nothing silent: %s has undone a write as evidence for an item that it does not have", r.name)
	}
	// The delete of an expired claim may be a purge. Claims that look alike have no known holder.
	// After a rewrite, a write that only finds a row busy looks like a takeover.
	if it.reason == crdt.LeaseExpired && !w.gapped && !w.style.expiring && !w.sameClaims && !w.touches && !slices.ContainsFunc(w.runs, unaccounted) {
		w.failf("no false doubt: %s holds %v, though each of its runs kept its row and reported", r.name, it)
	}
}

func (w *world) checkConvergence() {
	live := func(r *region) string {
		if r.row == nil || r.row.expires <= w.now+lease {
			return "no row"
		}
		return r.row.String()
	}
	for _, r := range w.regions {
		if first := w.regions[0]; live(r) != live(first) {
			w.failf("convergence: %s shows %s, and %s shows %s", r.name, live(r), first.name, live(first))
		}
		if r.row != nil && r.row.body == "" && !w.bodyLost {
			w.failf("convergence: %s shows a row without its body", r.name)
		}
	}
}

// checkCharges wants all charges but one of the key's first use to be reported, and that one to stand.
func (w *world) checkCharges(named map[string]bool) {
	var silent []string
	for _, effect := range slices.Sorted(maps.Keys(w.charges)) {
		if c := w.charges[effect]; !named[effect] && !c.lost && (w.ended == 0 || c.since < w.ended) {
			silent = append(silent, effect)
		}
	}
	standing := w.regions[0].row
	switch {
	case len(silent) > 1:
		w.failf("nothing silent: %q were all charged", silent)
	case w.ended != 0:
	case len(silent) == 1 && !standing.isResult(w.now):
		w.failf("completed stays: %q is gone", silent[0])
	case len(silent) == 1 && standing.effect != silent[0]:
		w.failf("nothing silent: %q does not stand, and has no item", silent[0])
	case standing != nil && slices.Contains(w.refunded, standing.effect):
		w.failf("one survivor: %q stands, and was refunded", standing.effect)
	}
}

// accounted reports whether a run has reported, or one that carried on its row has or still may.
func (w *world) accounted(h *run) bool {
	if h.reported && !h.displaced || h.stored || h.lost || w.holder(w.regions[0].row) == h {
		return true
	}
	next := h.next
	h.next = nil // Two runs can each have written the other's row.
	defer func() { h.next = next }()
	return h.reported && len(next) == 0 || slices.ContainsFunc(next, w.accounted)
}
