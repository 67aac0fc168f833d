// Package admission bounds what requests may take of a process, and keeps one tenant from taking it all.
// The gateway and the middleware put each request through a Gate, and its Ticket travels in its context.
package admission

import (
	"context"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/problem"
)

const (
	// requestCost stands for a request's goroutines and buffers.
	requestCost = 32 << 10
	// waitingPerTurn gives a lane 128 turns at the default requests.max_waiting.
	waitingPerTurn = 32
	// burst is how long a lane may keep a long queue. After that it only delays requests, and prolongs the overload.
	burst = 2 * time.Second
	// lanesPerScope is how many lanes of one scope can use all their turns at once.
	lanesPerScope = 4
	// answerCopies is how often a large answer is in memory while it is stored.
	answerCopies = 4
	// share is how many times what is still free a lane may hold. So one that is
	// alone gets three quarters, and however many are busy, some is left for the next.
	share = 3
)

// Refusals have a Retry-After, and nothing has run.
var (
	ErrOverloaded = problem.New(http.StatusServiceUnavailable, "overloaded",
		"Too many requests are under way. This one did not run. Retry with the same key.").RetryAfter(time.Second)
	ErrSlowBody = problem.New(http.StatusServiceUnavailable, "body-timeout",
		"The request body did not arrive in time. Nothing ran. Retry with the same key.").RetryAfter(time.Second)
)

// budget is something that lanes share.
type budget int

const (
	// waiting counts the requests that wait for a turn.
	waiting budget = iota
	// memory is the bytes of requests, their bodies and their replays.
	memory
	// answers is the bytes of large answers. It is apart, so that no new request can keep one from being stored.
	answers
	budgets
)

// amounts has one figure for each budget.
type amounts [budgets]int64

// Lane is one tenant's requests for one scope. A scope whose votes stall must not stop the tenant's others.
type Lane struct{ Tenant, Scope string }

type lane struct {
	Lane
	tickets int
	held    amounts
	// queuedSince is when its queue was last empty.
	queuedSince time.Time
	// These have an element for each request of the lane, or of its scope, whose key is being checked.
	turns, scopeTurns chan struct{}
}

// Gate is a process's limits, and a prometheus.Collector. It is safe for concurrent use.
type Gate struct {
	metrics

	mu           sync.Mutex
	settings     config.Requests
	logger       *slog.Logger
	limits, used amounts
	// lanes has those with a ticket.
	lanes      map[Lane]*lane
	scopeTurns map[string]chan struct{}
	// answerFreed is closed and replaced when a large answer has gone.
	answerFreed chan struct{}
	warned      time.Time
}

// New returns a gate with no request in it.
func New(settings config.Requests, logger *slog.Logger) *Gate {
	g := &Gate{metrics: newMetrics(), lanes: map[Lane]*lane{}, answerFreed: make(chan struct{})}
	g.Configure(settings, logger)
	return g
}

// Configure replaces the limits. The requests that are in the gate count against the new ones.
func (g *Gate) Configure(settings config.Requests, logger *slog.Logger) {
	g.mu.Lock()
	defer g.mu.Unlock()
	total := int64(max(settings.MaxMemory, 4*settings.MaxBody, 64*settings.MaxResponse))
	g.settings, g.logger, g.scopeTurns = settings, logger, map[string]chan struct{}{}
	g.limits = amounts{waiting: int64(settings.MaxWaiting), memory: total - total/4, answers: total / 4}
}

// Serve calls next with a request that has a Ticket, or else refuses it at once.
func (g *Gate) Serve(w http.ResponseWriter, r *http.Request, name Lane, next func(*http.Request)) {
	size := requestCost + len(r.RequestURI)
	for header, values := range r.Header {
		for _, value := range values {
			size += len(header) + len(value)
		}
	}
	t := g.enter(name, int64(size))
	if t == nil {
		problem.Refuse(w, r, ErrOverloaded)
		return
	}
	defer t.leave()
	next(r.WithContext(context.WithValue(r.Context(), ticketKey{}, t)))
}

// enter returns nil if the lane has no room.
func (g *Gate) enter(name Lane, size int64) *Ticket {
	g.mu.Lock()
	defer g.mu.Unlock()
	l := g.lanes[name]
	if l == nil {
		turns := g.settings.MaxWaiting / waitingPerTurn
		if g.scopeTurns[name.Scope] == nil {
			g.scopeTurns[name.Scope] = make(chan struct{}, lanesPerScope*turns)
		}
		l = &lane{Lane: name, turns: make(chan struct{}, turns), scopeTurns: g.scopeTurns[name.Scope]}
	}
	t := &Ticket{gate: g, lane: l, maxAnswer: int64(g.settings.MaxResponse), bodyTimeout: g.settings.BodyTimeout}
	switch {
	case l.held[waiting] >= int64(cap(l.turns)) && (time.Since(l.queuedSince) > burst || !t.fits(waiting, 1)):
		t.refuse(maxWaiting)
	case !t.take(memory, size):
		t.refuse(maxMemory)
	default:
		g.lanes[name] = l
		l.tickets++
		return t
	}
	return nil
}
