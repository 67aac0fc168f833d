package simulation

import (
	"cmp"
	"slices"

	"github.com/idemesh/idemesh/crdt"
)

// region is a database, its application and its agent.
type region struct {
	database
	world *world
	name  string
	skew  int64
	rules crdt.LedgerRules
	place crdt.Place
	open  *transaction

	// read is how many commits the slot has sent on this connection.
	read     int
	sighting *crdt.Sighting
	// inbox is each peer's feed, and heard its last marker.
	inbox map[*region][]message
	heard map[*region]marker
	// readTo is the true time up to which the ledger holds every write.
	readTo                   int64
	restored, heardOfAnother bool
}

// message is a part of a feed: versions, or a marker.
type message struct {
	versions []crdt.Version
	marker   marker
}

type marker struct {
	// at is the true time, clock the sender's, and acknowledged the receiver's that the sender has heard.
	at, clock, acknowledged int64
	// horizon is the sender's own.
	horizon int64
}

// capture reads a few commits of the WAL, as one commit of the ledger.
func (r *region) capture(count int) {
	if r.slotLost {
		return
	}
	var written bool
	var marked *commit
	for ; count > 0 && r.read < len(r.wal); count, r.read = count-1, r.read+1 {
		if c := r.wal[r.read]; !r.at.Has(c.Tx) {
			written = written || len(c.changes) > 0
			if !r.captureCommit(c) {
				break
			}
			if c.mark != 0 {
				marked = &c
			}
		}
	}
	if written {
		r.judge()
		r.world.tell(r, "captures up to %d", r.at.Commit)
	}
	if r.world.chance(3) {
		r.confirmed = r.read
	}
	if marked != nil && r.at.Gap.State == crdt.GapClosed {
		r.announce(marked.at, marked.Time)
	}
}

// captureCommit reports false if it has stopped halfway, as in a large transaction. Anything may happen before it goes on.
func (r *region) captureCommit(c commit) bool {
	flaws := r.world.flaws
	for _, change := range c.changes[r.part:] {
		r.part++
		w, at := crdt.Write{Op: change.op, Row: r.fill(change), Place: change.place, Tx: c.Tx}, r.at
		if flaws.captureAsOfNow {
			w.Place, at.Passed = r.place, r.place
		}
		if flaws.noLateWrites {
			r.entry.Doubts = nil
		}
		r.record(r.rules.Capture(r.entry, w, at))
		if flaws.noOverwrites {
			r.record(r.rules.Commit(r.entry))
		}
		if r.world.chance(6) {
			return false
		}
	}
	r.record(r.rules.Commit(r.entry))
	r.at, r.part = r.at.After(c.Tx, c.mark), 0
	return true
}

func (r *region) announce(at, clock int64) {
	r.readTo = at
	for _, peer := range r.peers() {
		peer.inbox[r] = append(peer.inbox[r], message{marker: marker{at, clock, r.heard[peer].clock, r.ownHorizon()}})
	}
}

// fill completes a record that leaves out the body. That stays empty if the row has gone and the ledger never had it.
func (r *region) fill(c change) crdt.Row {
	if !c.sameBody {
		return c.row.encode()
	}
	partial := *c.row
	partial.body = ""
	filled, sure := r.entry.Fill(partial.encode(), []string{"body"}, r.at)
	switch now := r.visible(); {
	case sure || r.world.flaws.noFetch:
	case now == nil:
		r.world.bodyLost = true
	default:
		partial.body = now.body
		return partial.encode()
	}
	return filled
}

func (r *region) record(captured crdt.Captured) {
	r.send(captured.Versions)
	for _, e := range captured.Evidence {
		it := r.items[e.Item]
		it.evidence = append(slices.Clip(it.evidence), cmp.Or(decode(e.Row), &row{}).effect)
		r.items[e.Item] = it
	}
}

func (r *region) send(versions []*crdt.Known) {
	for _, peer := range r.peers() {
		r.sendTo(peer, versions)
	}
}

func (r *region) sendTo(peer *region, versions []*crdt.Known) {
	var m message
	for _, v := range versions {
		m.versions = append(m.versions, v.Version)
	}
	if len(m.versions) > 0 {
		peer.inbox[r] = append(peer.inbox[r], m)
	}
}

// resend gives a peer all that the ledger holds, as after a restore or on behalf of a third region.
func (r *region) resend(peer *region) { r.sendTo(peer, slices.Concat(r.past, r.entry.Versions)) }

func (r *region) peers() []*region {
	return slices.DeleteFunc(slices.Clone(r.world.regions), func(peer *region) bool { return peer == r })
}

// receive merges the next few messages of a peer's feed.
func (r *region) receive(peer *region, count int) {
	count = min(count, len(r.inbox[peer]))
	messages := r.inbox[peer][:count]
	r.inbox[peer] = r.inbox[peer][count:]
	var incoming []crdt.Version
	for _, m := range messages {
		incoming = append(incoming, m.versions...)
	}
	if len(incoming) > 0 {
		r.merge(incoming)
	}
	for _, m := range messages {
		if m.marker.at != 0 {
			r.heard[peer] = m.marker
		}
	}
}

func (r *region) horizon() int64 {
	horizon := r.ownHorizon()
	for _, peer := range r.peers() {
		horizon = min(horizon, r.heard[peer].horizon)
	}
	return horizon
}

func (r *region) ownHorizon() int64 {
	horizon := r.at.Clock
	if r.at.Gap.State != crdt.GapClosed {
		horizon = r.at.Gap.From
	}
	for _, peer := range r.peers() {
		horizon = min(horizon, r.heard[peer].clock, r.heard[peer].acknowledged)
	}
	return horizon
}

// judge is the merge that goes with a capture. It leaves the table alone.
func (r *region) judge() {
	if !r.entry.Uncontested() {
		r.recall(nil)
		r.apply(r.rules.Plan(r.entry, crdt.News{Horizon: r.horizon(), Pinned: true}, r.at), nil)
	}
}

func (r *region) recall(incoming []crdt.Version) {
	if since, needed := r.entry.Needs(incoming); needed {
		r.entry.Recall(since, slices.DeleteFunc(slices.Clone(r.past), func(v *crdt.Known) bool { return v.Edit < since }))
		r.past = slices.DeleteFunc(r.past, func(v *crdt.Known) bool { return v.Edit >= since })
	}
}

func (r *region) merge(incoming []crdt.Version) {
	r.recall(incoming)
	r.heardOfAnother = r.heardOfAnother || len(incoming) > 0
	at, news := r.at, crdt.News{Incoming: incoming, Mark: r.nextPlace(), Horizon: r.horizon()}
	if r.world.flaws.leasesByTheClock {
		at.Clock = r.clock()
	}
	plan := r.rules.Plan(r.entry, news, at)
	if differs := !r.rules.Holds(r.entry, r.row.encode()) && !r.world.flaws.blindMerge; plan.Writes && (differs || r.open != nil) {
		r.scanOwed = r.scanOwed || differs && !r.world.flaws.noScan
		news.Pinned = true
		plan = r.rules.Plan(r.entry, news, at)
	}
	if plan.Writes {
		var next *row
		if plan.Shown != nil {
			if next = decode(plan.Shown.Row); r.world.touches {
				next.touched = r.world.next()
			}
		}
		r.world.watchMerge(r, next)
		r.row = next
	}
	r.apply(plan, r.row)
	r.log(commit{mark: news.Mark})
	if plan.Writes || len(incoming) > 0 {
		r.world.tell(r, "merges %d versions at mark %d", len(incoming), news.Mark)
	}
}

func (r *region) apply(plan crdt.Plan, stored *row) {
	r.past = append(r.past, r.rules.Apply(r.entry, plan, stored.encode())...)
	if r.waits = plan.Waits; r.entry.Empty() && r.sighting == nil {
		r.entry = &crdt.Entry{}
	}
	r.send(plan.Versions)
	for _, owed := range plan.Owed {
		id := crdt.ItemID{Loser: owed.Loser.ID(), Second: owed.Second}
		it := r.items[id]
		if it.kind != owed.Kind || it.reason != owed.Reason || it.withdrawn {
			it.judged = r.world.now
		}
		it.kind, it.reason, it.withdrawn, it.waits, it.loser = owed.Kind, owed.Reason, false, owed.RivalPending, decode(owed.Loser.Row).effect
		if owed.Winner != nil {
			it.winner = decode(owed.Winner.Row).effect
		}
		r.items[id] = it
	}
	for _, w := range plan.Withdrawn {
		id := crdt.ItemID{Loser: w.Loser, Second: w.Second}
		if it, found := r.items[id]; found && (w.Only == "" || w.Only == it.reason) {
			it.withdrawn = true
			r.items[id] = it
		}
	}
}

// scan takes one step of comparing the table with the ledger.
func (r *region) scan() {
	flaws := r.world.flaws
	switch s := r.sighting; {
	case r.slotLost || !r.scanOwed:
	case flaws.noScan:
		r.scanOwed, r.at.Gap.State = false, crdt.GapClosed
	case s == nil && r.open != nil && r.open.row == nil && r.open.id != 0 && (crdt.Place(r.open.id) <= r.at.Commit || r.part > 0) && !flaws.trustTheSnapshot:
		// A delete has been captured, and may have left no entry to tell that the look is older.
	case s == nil:
		var waiting uint32
		if r.open != nil && !flaws.trustTheSnapshot {
			waiting = r.open.id
		}
		found := r.visible()
		mark := r.mark()
		r.sighting = &crdt.Sighting{Row: found.encode(), Mark: mark, Saw: func(tx crdt.Tx) bool { return tx.Commit < mark && tx.ID != waiting }}
	case r.at.Passed >= s.Mark:
		if r.entry.Pass(r.at); flaws.missingRowsEnd && s.Row.Columns == nil && r.entry.Table.Shown != nil && len(r.entry.Ahead) == 0 {
			r.entry.Doubts = nil
			r.record(r.rules.Capture(r.entry, crdt.Write{Op: crdt.Delete, Place: r.at.Commit, Tx: crdt.Tx{Commit: r.at.Commit, Time: r.at.Clock}}, crdt.Progress{}))
			r.record(r.rules.Commit(r.entry))
		}
		r.record(r.sight(*s))
		r.sighting, r.scanOwed, r.at.Gap.State = nil, false, crdt.GapClosed
		r.judge()
		r.world.tell(r, "has scanned and found %v", decode(s.Row))
	}
}

func (r *region) sight(s crdt.Sighting) crdt.Captured {
	if !r.world.flaws.noCopies || r.entry.Table.Shown != nil {
		return r.rules.Sight(r.entry, s, r.at)
	}
	// The row is compared with no version, now or later.
	known := r.entry.Versions
	r.entry.Versions = nil
	captured := r.rules.Sight(r.entry, s, r.at)
	r.entry.Versions = append(r.entry.Versions, known...)
	for _, v := range captured.Versions {
		v.Found = false
	}
	return captured
}

// deliver sends each plain item once every region has been heard since its verdict.
func (r *region) deliver() {
	heard := r.readTo
	for _, peer := range r.peers() {
		heard = min(heard, r.heard[peer].at)
	}
	for id, it := range r.items {
		if it.reason == crdt.Plain && !it.withdrawn && !it.waits && !it.delivered && !r.restored && !r.waits && it.judged < heard {
			it.delivered = true
			r.items[id] = it
			r.world.watchDelivery(r, it)
		}
	}
}

// crash loses what the agent held in memory. The slot sends again all that it has not let go of.
func (r *region) crash() {
	if r.world.flaws.scanNotResumed && r.sighting != nil {
		r.scanOwed, r.at.Gap.State = false, crdt.GapClosed
	}
	r.read, r.sighting = r.confirmed, nil
}

// makeSlot waits, as Postgres does, for the open transaction.
func (r *region) makeSlot() {
	if r.slotLost && r.open == nil {
		r.slotLost, r.scanOwed, r.sighting, r.wal, r.read, r.confirmed = false, true, nil, nil, 0, 0
		r.record(r.rules.Abandon(r.entry))
		r.at, r.part = r.at.Resume(r.nextPlace(), r.clock()), 0
		r.world.tell(r, "makes a slot")
	}
}
