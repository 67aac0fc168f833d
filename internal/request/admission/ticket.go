package admission

import (
	"context"
	"time"
)

const (
	// patience is how long a request waits for a turn.
	patience = 5 * time.Second
	// Small bodies and answers are covered by requestCost, and fit a socket's buffer.
	small = 8 << 10
)

// Ticket is what one request holds of a Gate. A nil one, as work outside HTTP has, is never limited.
type Ticket struct {
	gate        *Gate
	lane        *lane
	maxAnswer   int64
	bodyTimeout time.Duration
	// held is guarded by the gate's mutex.
	held amounts
}

type ticketKey struct{}

// Of returns the ticket of the request that ctx belongs to, or nil.
func Of(ctx context.Context) *Ticket {
	t, _ := ctx.Value(ticketKey{}).(*Ticket)
	return t
}

// Turn runs check, which looks a key up or claims it, once few enough others of its lane do. So a flood waits
// here, and not before other tenants at the database. It reports false if the request is refused, or its client has left.
func (t *Ticket) Turn(ctx context.Context, check func()) bool {
	if t == nil {
		check()
		return true
	}
	deadline := time.Now().Add(patience)
	for _, turns := range [...]chan struct{}{t.lane.turns, t.lane.scopeTurns} {
		if !t.await(ctx, turns, deadline) {
			return false
		}
		defer func() { <-turns }()
	}
	if ctx.Err() != nil {
		return false
	}
	check()
	return true
}

func (t *Ticket) await(ctx context.Context, turns chan<- struct{}, deadline time.Time) bool {
	select {
	case turns <- struct{}{}:
		return true
	default:
	}
	if !t.takeOrRefuse(waiting, 1, maxWaiting) {
		return false
	}
	defer t.locked(func() { t.add(waiting, -1) })
	select {
	case turns <- struct{}{}:
		return true
	case <-ctx.Done():
	case <-time.After(time.Until(deadline)):
		t.locked(func() { t.refuse(maxWaiting) })
	}
	return false
}

// Hold counts n more bytes until the request ends. If it reports false, the request must be refused.
func (t *Ticket) Hold(n int) bool {
	return t == nil || t.takeOrRefuse(memory, int64(n), maxMemory)
}

// TryHold is Hold for bytes that the request can do without.
func (t *Ticket) TryHold(n int64) (held bool) {
	if t == nil || n <= small {
		return true
	}
	t.locked(func() { held = t.take(memory, n) })
	return held
}

// HoldAnswer is called before a running request's answer grows by n bytes, towards size. It cannot be refused, so a large
// one waits until there is room for the largest. After half the time that is left until the deadline it goes over the
// limit, since a key in doubt is worse than that.
func (t *Ticket) HoldAnswer(n, size int, deadline time.Time) {
	if t == nil || size <= small {
		return
	}
	giveUp, room := time.After(time.Until(deadline)/2), answerCopies*t.maxAnswer
	for held := false; !held; {
		var freed <-chan struct{}
		t.locked(func() {
			held = t.held[answers] > 0 || int64(size) <= t.maxAnswer/8 && t.take(memory, int64(n)) || t.take(answers, room)
			freed = t.gate.answerFreed
		})
		if !held {
			select {
			case <-freed:
			case <-giveUp:
				t.locked(func() { t.add(answers, room) })
			}
		}
	}
}

// DropAnswer undoes HoldAnswer for a large answer that is no longer in memory.
func (t *Ticket) DropAnswer() {
	if t != nil {
		t.locked(t.dropAnswer)
	}
}

func (t *Ticket) leave() {
	t.locked(func() {
		t.dropAnswer()
		t.add(memory, -t.held[memory])
		t.lane.tickets--
		if t.lane.tickets == 0 {
			delete(t.gate.lanes, t.lane.Lane)
		}
	})
}

func (t *Ticket) takeOrRefuse(b budget, n int64, setting limit) (taken bool) {
	t.locked(func() {
		if taken = t.take(b, n); !taken {
			t.refuse(setting)
		}
	})
	return taken
}

func (t *Ticket) locked(do func()) {
	t.gate.mu.Lock()
	defer t.gate.mu.Unlock()
	do()
}

// The methods below need the gate's mutex.

func (t *Ticket) fits(b budget, n int64) bool {
	return t.lane.held[b]+n <= share*(t.gate.limits[b]-t.gate.used[b]-n)
}

func (t *Ticket) take(b budget, n int64) bool {
	fits := t.fits(b, n)
	if fits {
		t.add(b, n)
	}
	return fits
}

func (t *Ticket) add(b budget, n int64) {
	if b == waiting && t.lane.held[b] == 0 {
		t.lane.queuedSince = time.Now()
	}
	t.held[b] += n
	t.lane.held[b] += n
	t.gate.used[b] += n
}

func (t *Ticket) dropAnswer() {
	if t.held[answers] > 0 {
		t.add(answers, -t.held[answers])
		close(t.gate.answerFreed)
		t.gate.answerFreed = make(chan struct{})
	}
}
