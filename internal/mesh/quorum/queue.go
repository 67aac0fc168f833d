package quorum

import (
	"context"
	"sync"
	"time"

	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
)

// maxWriters is how many transactions a queue has open at once.
const maxWriters = 2

// queue lets concurrent changes share a transaction, and so a flush to disk.
// A change is not held back for others to join it.
type queue struct {
	ledger  ledger
	timeout time.Duration

	mu      sync.Mutex
	waiting []*ticket
	writers int
}

type ticket struct {
	change
	// abandoned is closed when nobody waits for the result any more.
	abandoned <-chan struct{}
	done      chan struct{}
	vote      protocol.Vote
	err       error
}

// submit returns once c is durable. After an error it may still become so.
func (q *queue) submit(ctx context.Context, c change) (protocol.Vote, error) {
	t := &ticket{change: c, abandoned: ctx.Done(), done: make(chan struct{})}
	q.mu.Lock()
	q.waiting = append(q.waiting, t)
	if q.writers < maxWriters {
		q.writers++
		go q.write()
	}
	q.mu.Unlock()
	select {
	case <-t.done:
		return t.vote, t.err
	case <-ctx.Done():
		return protocol.Vote{}, ctx.Err()
	}
}

func (q *queue) write() {
	for tickets := q.take(); len(tickets) > 0; tickets = q.take() {
		changes := make([]change, len(tickets))
		for i, t := range tickets {
			changes[i] = t.change
		}
		ctx, cancel := context.WithTimeout(context.Background(), q.timeout)
		votes, err := q.ledger.apply(ctx, changes)
		cancel()
		for i, t := range tickets {
			if t.err = err; err == nil {
				t.vote = votes[i]
			}
			close(t.done)
		}
	}
}

// take returns the next transaction's tickets. If there are none, the writer stops.
func (q *queue) take() []*ticket {
	q.mu.Lock()
	defer q.mu.Unlock()
	var tickets []*ticket
	for len(q.waiting) > 0 && len(tickets) < maxChanges {
		t := q.waiting[0]
		q.waiting = q.waiting[1:]
		select {
		case <-t.abandoned:
			// A bid is dropped. A freed grant is still worth recording.
			if t.bid {
				continue
			}
		default:
		}
		tickets = append(tickets, t)
	}
	if len(tickets) == 0 {
		q.writers--
	}
	return tickets
}
