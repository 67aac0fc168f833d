package feed

import (
	"context"
	"sync"
	"time"

	"github.com/idemesh/idemesh/internal/db/ledger"
)

// link is the leader's reading of one peer.
type link struct {
	*term
	peer string

	mu sync.Mutex
	// cursor is durable. Only the writer's goroutine changes it.
	cursor cursor
	// heardAt is when the newest marker that has come back was asked for, or zero.
	heardAt time.Time
}

func (l *link) read() cursor {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.cursor
}

func (l *link) heard() time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.heardAt
}

func (l *link) moveTo(ctx context.Context, w *ledger.Writer, next cursor) error {
	if err := next.save(ctx, w, l.peer); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cursor = next
	return nil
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
