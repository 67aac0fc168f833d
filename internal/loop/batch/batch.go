// Package batch lets concurrent requests share one query or call.
package batch

import (
	"context"
	"sync"
	"time"
)

// MaxSize is the most items in one batch.
const MaxSize = 128

// Queue starts a batch at once if none is running. What arrives meanwhile goes
// into the next. It is safe for concurrent use once its fields are set.
type Queue[In, Out any] struct {
	// Do returns one result for each item. Its context ends after Timeout, and not with any caller's.
	Do      func(context.Context, []In) ([]Out, error)
	Timeout time.Duration
	// MaxDelay is how long a slow batch holds up the next, while fewer than MaxRunning run.
	MaxDelay   time.Duration
	MaxRunning int
	// Keep, if set, picks the items that are still done after their caller has gone.
	Keep func(In) bool

	mu      sync.Mutex
	waiting []*ticket[In, Out]
	running int
	// newest is when the last batch started, and timer, if set, ends its MaxDelay.
	newest time.Time
	timer  *time.Timer
}

type ticket[In, Out any] struct {
	in   In
	gone <-chan struct{}
	done chan struct{}
	out  Out
	err  error
}

// Submit returns the item's result. After an error the item may still be done.
func (q *Queue[In, Out]) Submit(ctx context.Context, item In) (none Out, _ error) {
	results, err := q.SubmitAll(ctx, []In{item})
	if err != nil {
		return none, err
	}
	return results[0], nil
}

// SubmitAll is Submit for several items, which may end up in several batches.
func (q *Queue[In, Out]) SubmitAll(ctx context.Context, items []In) ([]Out, error) {
	tickets := make([]*ticket[In, Out], len(items))
	for i, item := range items {
		tickets[i] = &ticket[In, Out]{in: item, gone: ctx.Done(), done: make(chan struct{})}
	}
	q.change(func() { q.waiting = append(q.waiting, tickets...) })
	results := make([]Out, len(items))
	for i, t := range tickets {
		select {
		case <-t.done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if t.err != nil {
			return nil, t.err
		}
		results[i] = t.out
	}
	return results, nil
}

// change edits the queue, and then starts the batches that are due.
func (q *Queue[In, Out]) change(edit func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	edit()
	for len(q.waiting) > 0 && q.running < q.MaxRunning {
		if left := q.MaxDelay - time.Since(q.newest); q.running > 0 && left > 0 && len(q.waiting) < MaxSize {
			if q.timer == nil {
				q.timer = time.AfterFunc(left, func() { q.change(func() { q.timer = nil }) })
			}
			return
		}
		if tickets := q.take(); len(tickets) > 0 {
			q.running, q.newest = q.running+1, time.Now()
			go q.run(tickets)
		}
	}
}

func (q *Queue[In, Out]) take() (tickets []*ticket[In, Out]) {
	for len(q.waiting) > 0 && len(tickets) < MaxSize {
		t := q.waiting[0]
		q.waiting = q.waiting[1:]
		select {
		case <-t.gone:
			if q.Keep == nil || !q.Keep(t.in) {
				continue
			}
		default:
		}
		tickets = append(tickets, t)
	}
	return tickets
}

func (q *Queue[In, Out]) run(tickets []*ticket[In, Out]) {
	items := make([]In, len(tickets))
	for i, t := range tickets {
		items[i] = t.in
	}
	ctx, cancel := context.WithTimeout(context.Background(), q.Timeout)
	defer cancel()
	results, err := q.Do(ctx, items)
	for i, t := range tickets {
		t.err = err
		if err == nil {
			t.out = results[i]
		}
		close(t.done)
	}
	q.change(func() { q.running-- })
}
