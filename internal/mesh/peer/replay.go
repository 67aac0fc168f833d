package peer

import (
	"maps"
	"sync"
	"time"
)

// windowSize is how many later signatures of one process may overtake an
// earlier one before that is refused as a possible replay.
const windowSize = 1 << 17

// replayGuard remembers which sequence numbers each sending process has spent,
// in 16 kB a process whatever its rate.
type replayGuard struct {
	mu       sync.Mutex
	sessions map[string]*window
}

type window struct {
	highest uint64
	// newest is the latest time signed. Once that is stale, all of them are.
	newest time.Time
	spent  [windowSize / 64]uint64
}

func (g *replayGuard) admit(session string, sequence uint64, signed, now time.Time) error {
	if now.Sub(signed).Abs() > maxSkew {
		return errStale
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	w := g.sessions[session]
	if w == nil {
		if g.sessions == nil {
			g.sessions = map[string]*window{}
		}
		maps.DeleteFunc(g.sessions, func(_ string, old *window) bool { return now.Sub(old.newest) > 2*maxSkew })
		w = &window{}
		g.sessions[session] = w
	}
	if signed.After(w.newest) {
		w.newest = signed
	}
	if !w.spend(sequence) {
		return errReplayed
	}
	return nil
}

func (w *window) spend(sequence uint64) bool {
	if sequence > w.highest {
		for i := range min(sequence-w.highest, windowSize) {
			word, bit := w.place(sequence - i)
			*word &^= bit
		}
		w.highest = sequence
	}
	word, bit := w.place(sequence)
	if w.highest-sequence >= windowSize || *word&bit != 0 {
		return false
	}
	*word |= bit
	return true
}

func (w *window) place(sequence uint64) (word *uint64, bit uint64) {
	return &w.spent[sequence%windowSize/64], 1 << (sequence % 64)
}
