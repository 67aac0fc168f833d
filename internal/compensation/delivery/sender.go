package delivery

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/compensation/hook"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

// sender takes items through the gate to the webhook.
type sender struct {
	*Service
	webhook *hook.Endpoint
	// slots holds a token for each attempt in flight.
	slots    chan struct{}
	inFlight sync.WaitGroup

	mu sync.Mutex
	// quietUntil is when a receiver that said it is overloaded may be called again.
	quietUntil time.Time
}

const (
	// longestQuiet bounds how long an answer about one item holds back all the others.
	longestQuiet = time.Minute
	// recordTimeout bounds how long recording an outcome can delay a shutdown.
	recordTimeout = 5 * time.Second
	// Judging waits for capture, which is slow on a busy database, so many
	// items share one wait. The gate still holds back any whose key changes meanwhile.
	judgedAtOnce = 128
	verdictFresh = time.Second
	slotPoll     = pollEvery / 25
)

// dispatch judges some due items again, and starts their attempts, which last as long as running.
func (s *sender) dispatch(ctx, running context.Context) (pause time.Duration, err error) {
	if quiet := s.quietFor(); quiet > 0 {
		return quiet, nil
	}
	if len(s.slots) == cap(s.slots) {
		return slotPoll, nil
	}
	ids, keys, err := s.due(ctx, max(judgedAtOnce, cap(s.slots)))
	if err != nil || len(ids) == 0 {
		return loop.UntilNext(pollEvery), err
	}
	start := time.Now()
	// The gate keeps back a key that was set aside, and lets the others go.
	if err := s.Store.Rejudge(ctx, keys...); err != nil {
		return 0, fmt.Errorf("judge them again: %w", err)
	}
	// There is one writer. Leave nine in ten to replication, however long the queue.
	nextTurn := time.Now().Add(min(9*time.Since(start), time.Second))
	err = s.attemptAll(ctx, running, ids)
	return time.Until(nextTurn), err
}

// attemptAll fills slots as they come free, for as long as the verdicts are fresh.
func (s *sender) attemptAll(ctx, running context.Context, ids []string) error {
	for stale := time.Now().Add(verdictFresh); len(ids) > 0 && s.quietFor() <= 0 && time.Now().Before(stale); {
		free := min(cap(s.slots)-len(s.slots), len(ids))
		if free == 0 {
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-time.After(slotPoll):
				continue
			}
		}
		attempts, err := s.lease(ctx, ids[:free])
		for _, a := range attempts {
			s.slots <- struct{}{}
			s.inFlight.Go(func() {
				defer func() { <-s.slots }()
				s.send(running, a)
			})
		}
		if err != nil {
			return err
		}
		ids = ids[free:]
	}
	return nil
}

// keepQuiet never shortens a pause that another answer has asked for.
func (s *sender) keepQuiet(pause time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if until := time.Now().Add(pause); until.After(s.quietUntil) {
		s.quietUntil = until
	}
}

func (s *sender) quietFor() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Until(s.quietUntil)
}

func (s *sender) due(ctx context.Context, limit int) (ids []string, keys []keytable.Key, err error) {
	rows, _ := s.Pool.Query(ctx, "SELECT id, key_parts FROM idemesh.gate WHERE waiting_for IS NULL ORDER BY due_at, seq LIMIT $1", limit)
	var id string
	var parts []string
	_, err = pgx.ForEachRow(rows, []any{&id, &parts}, func() error {
		ids, keys = append(ids, id), append(keys, keytable.NewKey(parts...))
		return nil
	})
	return ids, keys, err
}

func (s *sender) close() {
	s.inFlight.Wait()
	s.webhook.Close()
}
