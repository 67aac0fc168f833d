package triggermodel

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/idemesh/idemesh/crdt"
)

// Epoch is when a history begins, give or take each region's skew.
const Epoch int64 = 1_800_000_000_000_000

// Style says what a history may contain.
type Style struct {
	// RaceFree has a region receive all that was sent to it before it writes.
	// The others still receive in any order.
	RaceFree bool
	// Lasting leaves out deletion, reopening and expiry of completed rows.
	Lasting bool
	// Forks takes regions back to a backup, as a restore or a promotion does.
	Forks bool
	// Upgrades has the regions begin with format 1, and move to format 2 one by one.
	Upgrades bool
	// NoEffects leaves table.effect out of the mapping.
	NoEffects bool
	Flaws     Flaws
}

// Action is what a step does.
type Action string

// The actions. Seed writes a row as if before adoption. Send is a time at which queued items go out.
const (
	Seed    Action = "seed"
	Insert  Action = "insert"
	Update  Action = "update"
	Delete  Action = "delete"
	Replay  Action = "replay"
	Merge   Action = "merge"
	Upgrade Action = "upgrade"
	BackUp  Action = "back up"
	Restore Action = "restore"
	Send    Action = "send"
)

// Step is one transaction in one region.
type Step struct {
	Region   *Region
	Action   Action
	Content  Content
	Incoming []crdt.Version
	// Before is the row that was shown.
	Before *crdt.Version
}

func (s Step) String() string {
	text := fmt.Sprintf("%s at %d (horizon %d): %s", s.Region.Name, s.Region.Clock-Epoch, max(s.Region.Horizon-Epoch, -1), s.Action)
	if c := s.Content; c != (Content{}) {
		text += fmt.Sprintf(" %s %d %q lock %d until %d", StateNames[c.State], c.Status, c.Effect, c.Lock, c.Expires-Epoch)
	}
	return fmt.Sprintf("%s %s -> %s hiding %s owing %v", text, Describe(s.Incoming...), describeShown(s.Region.Shown), Describe(s.Region.Hidden...), s.Region.Items)
}

func describeShown(v *crdt.Version) string {
	if v == nil {
		return "no row"
	}
	return Describe(*v)
}

// Describe prints all that a merge reads of some versions, in a fixed order.
func Describe(versions ...crdt.Version) string {
	short := func(t int64) int64 {
		if t < Epoch/2 {
			return t
		}
		return t - Epoch
	}
	var texts []string
	for _, v := range versions {
		c, id := ContentOf(v.Row), v.ID()
		text := fmt.Sprintf("%s@%d %s stamp=%d edit=%d%s expiry=%d/%d floor=%d %d %q lock=%d", id.Origin, short(id.Born),
			StateNames[v.State], short(v.Stamp), short(v.Edit), v.Editor, short(v.Expiry), short(c.Expires), short(v.Floor), c.Status, c.Effect, c.Lock)
		for i, marked := range []bool{v.Deleted, v.TakenOver, v.Adopted, v.FinishedElsewhere, v.Relocked, !v.Format2, v.Replay} {
			if marked {
				text += []string{" deleted", " taken-over", " adopted", " finished-elsewhere", " relocked", " format-1", " replay"}[i]
			}
		}
		texts = append(texts, "{"+text+"}")
	}
	slices.Sort(texts)
	return fmt.Sprint(texts)
}

// World plays one random history.
type World struct {
	Regions []*Region
	style   Style
	random  *rand.Rand
	// mail holds, for each region, the messages that it has not had yet.
	mail   map[*Region][][]crdt.Version
	backup *Region
	// restored is set from a restore until every region has been resynced.
	restored bool
	effects  int
	observe  func(Step)
}

// Play runs the history that a seed stands for, calling observe after each
// step. At the end all mail is delivered and every lease is over.
func Play(seed uint64, regions int, style Style, observe func(Step)) *World {
	w := &World{style: style, random: rand.New(rand.NewPCG(seed, 0)), mail: map[*Region][][]crdt.Version{}, observe: observe}
	skew := []int64{1, 20, 400}[w.random.IntN(3)]
	for i := range regions {
		w.Regions = append(w.Regions, &Region{
			Name: string(rune('a' + i)), Clock: Epoch + 1000 + w.random.Int64N(skew), Items: map[ItemID]Item{}, flaws: style.Flaws, noEffects: style.NoEffects,
		})
	}
	for _, r := range w.Regions {
		if !style.Upgrades {
			w.do(Step{Region: r, Action: Upgrade})
		}
	}
	if w.random.IntN(6) == 0 {
		w.seed()
	}
	for range 5 + w.random.IntN(40) {
		w.pass([]int64{0, 1, 3, 10, 60}[w.random.IntN(5)])
		if style.Lasting && w.random.IntN(8) == 0 {
			w.pass(relockAfter)
		}
		r := w.Regions[w.random.IntN(regions)]
		switch n := w.random.IntN(100); {
		case n < 45:
			w.write(r)
		case n < 57 && style.Forks:
			w.fork()
		case n < 52 && style.Upgrades:
			w.do(Step{Region: r, Action: Upgrade})
		case n >= 78 && n < 82 && r.Shown != nil && r.Shown.State == crdt.Completed && !r.Shown.Adopted:
			w.do(Step{Region: r, Action: Replay})
		case n < 82:
			w.deliver(r)
		case n < 90:
			w.do(Step{Region: r, Action: Merge})
		case n < 94:
			w.resync(w.Regions[w.random.IntN(regions)], r)
		case n < 97:
			r.Clock = max(r.Clock-w.random.Int64N(30), w.horizon())
		default:
			w.hearEveryone()
		}
	}
	w.hearEveryone()
	w.pass(Lease + 500)
	w.hearEveryone()
	return w
}

func (w *World) pass(time int64) {
	for _, r := range w.Regions {
		r.Clock += time
	}
}

func (w *World) horizon() (horizon int64) {
	for _, r := range w.Regions {
		horizon = max(horizon, r.Horizon)
	}
	return horizon
}

// fork takes a backup of the first region, or goes back to it.
func (w *World) fork() {
	r := w.Regions[0]
	if w.backup == nil || w.backup.Shown == nil || w.random.IntN(5) == 0 {
		w.do(Step{Region: r, Action: BackUp})
		return
	}
	// That takes longer than any clock is wrong.
	w.pass(500)
	w.do(Step{Region: r, Action: Restore})
	if w.style.Flaws.TrustRestoredQueue {
		w.do(Step{Region: r, Action: Send})
	}
	w.restored = true
	for _, peer := range w.Regions {
		w.resync(peer, r)
		w.resync(r, peer)
	}
}

// seed gives some regions copies of one old row.
func (w *World) seed() {
	c := w.content(w.Regions[0])
	for _, r := range w.Regions[:1+w.random.IntN(len(w.Regions))] {
		if !w.style.RaceFree && w.random.IntN(3) == 0 {
			c = w.content(r)
		}
		w.do(Step{Region: r, Action: Seed, Content: c})
		for _, to := range w.Regions {
			w.resync(r, to)
		}
	}
}

func (w *World) content(r *Region) Content {
	c := Content{State: crdt.State(w.random.IntN(3)), Expires: r.Clock + []int64{20, 100, 5000, 5000}[w.random.IntN(4)]}
	if w.style.Lasting {
		c.Expires += 100 * relockAfter
	}
	switch w.effects++; c.State {
	case crdt.Completed:
		c.Status, c.Effect = []int{201, 201, 201, 201, 201, 202, 402, 500}[w.random.IntN(8)], fmt.Sprint("charge ", w.effects)
		if w.random.IntN(8) == 0 {
			c.Effect = []string{"", "shared"}[w.random.IntN(2)]
		}
	case crdt.Failed:
		c.Status = []int{402, 503}[w.random.IntN(2)]
	case crdt.Pending:
	}
	return c
}

func (w *World) write(r *Region) {
	if w.style.RaceFree {
		// A handler that goes on after its row was taken over is in a race.
		for w.drain(r); r.leaseEnds != 0; w.drain(r) {
			w.pass(Lease)
		}
	}
	c := w.content(r)
	if r.Shown == nil {
		w.do(Step{Region: r, Action: Insert, Content: c})
		return
	}
	now := ContentOf(r.Shown.Row)
	// So is one that reports after the key's next use has begun.
	overtaken := now.State == crdt.Pending && slices.ContainsFunc(r.Hidden, func(v crdt.Version) bool { return v.Born > r.Shown.Born })
	switch n := w.random.IntN(13); {
	case overtaken && w.style.RaceFree, n < 2 && (!w.style.Lasting || now.State != crdt.Completed):
		w.do(Step{Region: r, Action: Delete})
		return
	case n < 4: // Only the expiry, which may move into the past.
		now.Expires = c.Expires - 30
		c = now
	case n < 5: // Nothing, as a lease is renewed or the row is found busy.
		c = now
	case n < 8: // A takeover by the lock alone, or one more step.
		c = now
		c.Lock = w.effects
	case n < 9 && now.Status == 202: // The final answer.
		now.Status = []int{201, 402}[w.random.IntN(2)]
		c = now
	case n < 12:
		c.Expires = now.Expires
	}
	if w.style.Lasting && now.State == crdt.Completed && c.State != crdt.Completed {
		c = now
	}
	w.do(Step{Region: r, Action: Update, Content: c})
}

func (w *World) resync(from, to *Region) {
	if versions := from.Versions(); from != to && len(versions) > 0 {
		w.mail[to] = append(w.mail[to], versions)
	}
}

// deliver merges a random few of a region's messages as one batch, and keeps some to repeat.
func (w *World) deliver(r *Region) {
	var batch []crdt.Version
	for n := 1 + w.random.IntN(3); n > 0 && len(w.mail[r]) > 0; n-- {
		at := w.random.IntN(len(w.mail[r]))
		batch = append(batch, w.mail[r][at]...)
		if w.random.IntN(5) > 0 {
			w.mail[r] = slices.Delete(w.mail[r], at, at+1)
		}
	}
	if len(batch) > 0 {
		w.do(Step{Region: r, Action: Merge, Incoming: batch})
	}
}

func (w *World) drain(r *Region) {
	for len(w.mail[r]) > 0 {
		w.deliver(r)
	}
	w.do(Step{Region: r, Action: Merge})
}

// hearEveryone delivers everything, which lets the horizon advance.
func (w *World) hearEveryone() {
	if w.restored {
		w.restored = false
		for _, from := range w.Regions {
			w.drain(from)
			for _, to := range w.Regions {
				w.resync(from, to)
			}
		}
	}
	horizon := crdt.Never
	for _, r := range w.Regions {
		w.drain(r)
		horizon = min(horizon, r.Clock)
	}
	for _, r := range w.Regions {
		r.Horizon = horizon
		w.do(Step{Region: r, Action: Merge})
		w.do(Step{Region: r, Action: Send})
	}
}

func (w *World) do(s Step) {
	r := s.Region
	s.Before = r.Shown
	switch s.Action {
	case Seed:
		r.Shown = &crdt.Version{Origin: r.Name, Stamp: 1, Edit: 1, Expiry: s.Content.Expires, State: s.Content.State, Adopted: true, Row: s.Content.row()}
	case Insert:
		r.insert(s.Content)
	case Update:
		r.update(s.Content)
	case Delete:
		r.delete()
	case Replay:
		r.hide(crdt.NewReplay(r.Shown.ID(), r.Name, r.Clock, Content{}.row()))
	case Merge:
		r.merge(s.Incoming)
	case Upgrade:
		r.Format2 = !w.style.Flaws.RankByCompletion
	case BackUp:
		w.backup = r.copyOf()
	case Restore:
		clock := r.Clock
		*r = *w.backup.copyOf()
		r.Clock = clock
	}
	// A large transaction can arrive in parts.
	size := max(len(r.written), 1)
	if !w.style.RaceFree && w.random.IntN(2) == 0 {
		size = 1
	}
	for _, to := range w.Regions {
		if to != r {
			w.mail[to] = slices.AppendSeq(w.mail[to], slices.Chunk(r.written, size))
		}
	}
	r.written = nil
	w.observe(s)
}
