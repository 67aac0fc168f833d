package simulation

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/crdt"
)

const (
	epoch   int64 = 1_800_000_000_000_001
	lease   int64 = 2e6
	lasting int64 = 1e10
)

// style says what a history may contain.
type style struct {
	// lasting leaves out the deletion and reopening of results. expiring has rows expire.
	lasting, expiring bool
	// forever gives no row an expiry, so that a deleted one is forgotten as soon as every region has heard of it.
	forever bool
	// calm has one handler run at a time, in a region that has heard the others, and none crash.
	calm bool
	// gaps loses slots and truncates tables. restores takes a region back to a backup.
	gaps, restores bool
	// copies has rows appear with no record, as from an attached partition. No effect is mapped to tell them by.
	copies bool
	// slow has handlers renew their rows many times, and failing has them fail often.
	slow, failing bool
	// hasty has many handlers give up at once, and a merge follow each commit that capture reads.
	hasty bool
}

// flaws each take one rule or guard out of the agent.
type flaws struct {
	blindMerge, captureAsOfNow                      bool
	leasesByTheClock, heardByTheClock               bool
	noScan, trustTheSnapshot, missingRowsEnd        bool
	noCopies, scanNotResumed, noFetch, noLateWrites bool
	noOverwrites                                    bool
}

// world plays one history.
type world struct {
	// overlong is set once a transaction has stayed open for longer than a lease.
	overlong bool
	truth
	style   style
	flaws   flaws
	random  *rand.Rand
	regions []*region
	now     int64
	counter int
	// How this history's application behaves.
	guards, touches, sameClaims bool
	active                      []*run
	backup                      *database
	backedUp                    int64
	story                       *strings.Builder
}

func (w *world) chance(oneIn int) bool { return w.random.IntN(oneIn) == 0 }

func (w *world) next() int {
	w.counter++
	return w.counter
}

func (w *world) tell(r *region, format string, args ...any) {
	if w.story == nil || w.broken != "" {
		return
	}
	text := fmt.Sprintf(format, args...)
	fmt.Fprintf(w.story, "%s at %d: %s\n", r.name, r.clock()-epoch, text)
	if strings.HasPrefix(text, "captures") || strings.HasPrefix(text, "merges") || strings.HasPrefix(text, "has scanned") {
		fmt.Fprintf(w.story, "      table %v, items %v\n", r.row, r.items)
		for _, v := range r.entry.Versions {
			fmt.Fprintf(w.story, "      %s\n", describe(v))
		}
	}
}

func play(seed uint64, s style, f flaws, story *strings.Builder) *world {
	w := &world{style: s, flaws: f, random: rand.New(rand.NewPCG(seed, 1)), now: epoch + lease, story: story}
	w.charges, w.freed = map[string]*charge{}, map[*region][]string{}
	w.guards, w.touches, w.sameClaims = w.chance(3), !s.copies && w.chance(4), !s.copies && w.chance(8)
	w.addRegions(2+int(seed%3), []int64{1, 2e3, 400e3}[w.random.IntN(3)])
	for range 20 + w.random.IntN(160) {
		pause := []int64{0, 0, 0, 100, 100, 20e3, 20e3, 300e3, 700e3, 2500e3}[w.random.IntN(10)]
		if s.slow {
			pause = min(pause, 300e3)
		}
		w.now += pause
		w.step(w.regions[w.random.IntN(len(w.regions))])
	}
	for len(w.active) > 0 {
		w.finishTransactions()
		if len(w.active) > 0 {
			w.advance(w.active[0])
		}
	}
	for range 3 {
		w.settle()
		w.now += 2 * lease
	}
	w.settle()
	w.check()
	return w
}

func (w *world) addRegions(count int, skew int64) {
	for i := range count {
		r := &region{world: w, name: string(rune('a' + i)), skew: w.random.Int64N(skew), inbox: map[*region][]message{}, heard: map[*region]marker{}}
		r.database = database{entry: &crdt.Entry{}, items: map[crdt.ItemID]item{}, slotLost: true}
		r.rules = w.rules(r.name, skew, []int{1, 2, 32}[w.random.IntN(3)])
		w.regions = append(w.regions, r)
	}
	// Either the tables have copies of an old result, or adoption is over before the first request.
	if w.chance(5) {
		old := &row{state: crdt.Completed, status: 201, effect: "old", created: epoch, expires: w.expiry(w.regions[0]), body: "old"}
		w.adopted = true
		for _, r := range w.regions[:1+w.random.IntN(count)] {
			r.row = old
		}
	}
	for _, r := range w.regions {
		if r.makeSlot(); !w.adopted {
			r.catchUp()
		}
	}
}

func (w *world) rules(name string, skew int64, window int) crdt.LedgerRules {
	return crdt.LedgerRules{
		Rules: crdt.Rules{Region: name, Lease: lease, Skew: skew, Read: func(encoded crdt.Row) crdt.Outcome {
			r := decode(encoded)
			if w.style.copies {
				r.effect = ""
			}
			return crdt.Outcome{Status: r.status, Effect: r.effect}
		}},
		Facts: func(encoded crdt.Row) crdt.Facts {
			r := decode(encoded)
			return crdt.Facts{State: r.state, Step: string(rune('0' + r.state)), Created: r.created, Expires: r.expires}
		},
		ExpiryColumn: "expires", Window: window,
	}
}

func (w *world) step(r *region) {
	peers := r.peers()
	switch n := w.random.IntN(100); {
	case n < 14:
		if w.prepare(r) {
			w.request(r)
		}
	case n < 28:
		if len(w.active) > 0 {
			w.advance(w.active[w.random.IntN(len(w.active))])
		}
	case n < 32:
		if w.prepare(r) {
			w.maintain(r)
		}
	case n < 40:
		r.finishTransaction()
	case n < 58 && w.style.hasty:
		r.capture(1)
		r.merge(nil)
	case n < 58:
		r.capture(1 + w.random.IntN(4))
	case n < 74:
		r.receive(peers[w.random.IntN(len(peers))], 1+w.random.IntN(4))
	case n < 79:
		r.merge(nil)
	case n < 83:
		if r.mark(); w.flaws.heardByTheClock {
			r.announce(w.now, r.clock())
		}
	case n < 89:
		r.makeSlot()
		r.scan()
	case n < 91:
		r.deliver()
	case n < 93:
		r.resend(peers[w.random.IntN(len(peers))])
	case n < 94:
		w.hear()
	default:
		w.fault(r)
	}
}

// prepare reports whether a new write may begin. In a calm history the region first hears all the others.
func (w *world) prepare(r *region) bool {
	if !w.style.calm {
		return true
	}
	if len(w.active) > 0 {
		return false
	}
	w.finishTransactions()
	for _, peer := range r.peers() {
		peer.catchUp()
	}
	// Its own capture may stay behind, unless a merge has to wait for it.
	for range 10 {
		if r.drain(); !r.waits && r.rules.Plan(r.entry, crdt.News{}, r.at).LeaseEnds == 0 {
			return true
		}
		w.now += lease
		r.catchUp()
	}
	w.failf("convergence: a merge in %s waits for ever", r.name)
	return false
}

func (w *world) fault(r *region) {
	switch n := w.random.IntN(8); {
	case n < 2:
		r.crash()
	case n < 3:
		r.scanOwed = true
		if r.open == nil && r.row != nil && r.sighting == nil && w.touches {
			rewritten := *r.row
			rewritten.touched = w.next()
			r.row = &rewritten
			w.tell(r, "rewrites its table")
		}
	case n < 5 && w.style.gaps:
		w.loseSlot(r)
	case n < 6 && w.style.gaps && r.open == nil:
		w.tell(r, "truncates its table")
		w.watchTruncation(r)
		r.row, r.scanOwed, r.sighting = nil, true, nil
	case w.style.copies && r.open == nil && r.row == nil && len(w.active) == 0:
		// A copy of a version that has since been replaced equals none that is known.
		peer := r.peers()[0]
		differs := func(other *region) bool { return other.open != nil || other.row != nil && *other.row != *peer.row }
		if peer.row.isResult(r.clock()) && !slices.ContainsFunc(w.regions, differs) {
			r.row, r.scanOwed, r.sighting = peer.row, true, nil
			w.tell(r, "is given a copy of %v", r.row)
			r.catchUp()
		}
	case w.style.restores && w.regions[0].open == nil:
		w.backUpOrRestore(w.regions[0])
	}
}

func (w *world) loseSlot(r *region) {
	w.tell(r, "loses its slot")
	r.slotLost, r.sighting = true, nil
	w.watchSlotLoss(r)
}

func (w *world) backUpOrRestore(r *region) {
	if w.backup == nil || w.chance(3) {
		w.backup, w.backedUp = new(r.clone()), w.now
		w.tell(r, "is backed up")
		return
	}
	w.now += lease // That takes longer than any clock is wrong.
	w.tell(r, "is restored")
	w.watchRestore(r)
	r.database, r.restored, r.readTo = w.backup.clone(), true, 0
	w.active = slices.DeleteFunc(w.active, func(h *run) bool { return h.region == r })
	if r.crash(); w.chance(2) {
		w.loseSlot(r)
	}
	// The feeds start over, in both directions.
	for _, peer := range r.peers() {
		r.inbox[peer], r.heard[peer], peer.inbox[r] = nil, marker{}, nil
		peer.resend(r)
		r.resend(peer)
		for _, third := range peer.peers() {
			peer.resend(third)
		}
	}
}

// finishTransaction commits a claim that is open, or makes a commit visible.
func (r *region) finishTransaction() {
	busy := func(h *run) bool { return h.region == r && h.habit == oneTransaction }
	switch {
	case r.open == nil:
	case r.open.id != 0:
		r.open = nil
	case !slices.ContainsFunc(r.world.active, busy):
		r.commit()
	}
}

func (w *world) finishTransactions() {
	for _, h := range slices.Clone(w.active) {
		if h.habit == oneTransaction {
			w.advance(h)
		}
	}
	for _, r := range w.regions {
		r.finishTransaction()
		r.finishTransaction()
	}
}

// catchUp has capture and the scan do all that they can.
func (r *region) catchUp() {
	r.makeSlot()
	for range 2 {
		r.scan()
		r.mark()
		for !r.slotLost && r.read < len(r.wal) {
			r.capture(1 + r.world.random.IntN(8))
		}
		r.scan()
	}
}

func (r *region) drain() {
	for _, peer := range r.peers() {
		for len(r.inbox[peer]) > 0 {
			r.receive(peer, 1+r.world.random.IntN(6))
		}
	}
	r.merge(nil)
}

// hear is a while in which every link works. One region's capture may still be stuck.
func (w *world) hear() {
	stuck := w.random.IntN(2 * len(w.regions))
	for range 3 {
		for i, r := range w.regions {
			if r.drain(); i != stuck {
				r.catchUp()
			} else if w.flaws.heardByTheClock {
				r.announce(w.now, r.clock())
			}
			r.deliver()
		}
	}
}

func (w *world) settle() {
	w.finishTransactions()
	for range 2 {
		for _, r := range w.regions {
			r.catchUp()
			r.drain()
			r.deliver()
		}
	}
}
