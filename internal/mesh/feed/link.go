package feed

import (
	"cmp"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// State is what a link is doing.
type State string

// The states of a link. Behind is what the database alone can tell of one that is neither resyncing nor streaming.
const (
	Connecting State = "connecting"
	Resyncing  State = "resyncing"
	CatchingUp State = "catching_up"
	Streaming  State = "streaming"
	Down       State = "down"
	Behind     State = "behind"
)

// Progress is an agent's view of one link.
type Progress struct {
	State State
	// Problem is why the link is down or held up, or no marker is written.
	Problem string
	// Applied counts the keys that the agent has merged from the peer, and Resyncs the resyncs that it has begun.
	Applied, Resyncs int64
}

// counters outlast a term.
type counters struct{ applied, resyncs atomic.Int64 }

// link is the leader's reading of one peer.
type link struct {
	*term
	peer     string
	logger   *slog.Logger
	counters *counters

	mu                     sync.Mutex
	state                  State
	problem, markerProblem string
	// heardAt is when the newest marker that has come back was asked for, or zero.
	heardAt time.Time
}

func (l *link) setState(state State, problem string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.state, l.problem = state, problem
}

func (l *link) describe() (State, string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state, cmp.Or(l.problem, l.markerProblem)
}

func (l *link) beginResync() {
	l.counters.resyncs.Add(1)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.state, l.problem, l.heardAt = Resyncing, "", time.Time{}
}

func (l *link) heard() time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.heardAt
}

// othersHeard returns the time since which every other peer has been heard.
func (l *link) othersHeard() time.Time {
	since := time.Now()
	for _, other := range l.links {
		if at := other.heard(); other != l && at.Before(since) {
			since = at
		}
	}
	return since
}

// wantsAll reports whether the peer's own versions are not enough. They are not while a third region lags. Nor
// are they when a term begins: the database may have been restored, and the peer may hold writes that it lost.
func (l *link) wantsAll() bool {
	return l.heard().IsZero() || min(time.Since(l.othersHeard()), time.Since(l.began)) > l.PassOnAfter
}
