package replicate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

// inbox holds what has been received and not applied. The longer one merge
// takes, the more the next one finds here, so batches size themselves.
type inbox struct {
	mu      sync.Mutex
	waiting *changes

	filled, emptied chan struct{}
}

func newInbox() *inbox {
	return &inbox{waiting: &changes{}, filled: make(chan struct{}, 1), emptied: make(chan struct{}, 1)}
}

// put moves c into the inbox, unless that is full.
func (b *inbox) put(c *changes) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.waiting.full() {
		return false
	}
	b.waiting.absorb(c)
	return true
}

// offer wakes the merge, if there is anything for it.
func (b *inbox) offer() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.waiting.empty() {
		loop.Offer(b.filled, struct{}{})
	}
}

func (b *inbox) take() *changes {
	b.mu.Lock()
	defer b.mu.Unlock()
	taken := b.waiting
	b.waiting = &changes{}
	loop.Offer(b.emptied, struct{}{})
	return taken
}

func (s *session) applyFrom(ctx context.Context, box *inbox, ended <-chan struct{}) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ended:
			return nil
		case <-box.filled:
		}
		if err := s.apply(ctx, box.take()); err != nil {
			return err
		}
	}
}

func (s *session) apply(ctx context.Context, c *changes) error {
	if c.empty() {
		return nil
	}
	c.batch.From = s.peer
	if err := s.fetchPartial(ctx, c); err != nil {
		return fmt.Errorf("read rows with large values: %w", err)
	}
	next := s.position
	next.LSN = max(next.LSN, c.lsn)
	if c.keyMissing {
		next.Lineage.Peer = "" // As if this peer had never been copied.
		err := s.commit(ctx, &c.batch, merge.Checkpoint{Position: next, Durable: true})
		return errors.Join(err, errors.New("a row's key is too large for the stream; resyncing"))
	}
	if c.marker == nil && c.batch.Small() {
		return s.merge(ctx, &c.batch, nil) // The next marker moves the position.
	}
	return s.save(ctx, &c.batch, next, c.marker)
}

// fetchPartial reads the peer's present record of each partial row, which is
// that version or a later one.
func (s *session) fetchPartial(ctx context.Context, c *changes) error {
	if len(c.partial) == 0 {
		return nil
	}
	if err := s.awaitVisible(ctx, slices.Compact(c.partialXids)); err != nil {
		return err
	}
	keys := slices.Compact(slices.Sorted(slices.Values(c.partial)))
	return s.reader.ReadInto(ctx, s.remote, keys, func(fetched *merge.Batch, _ keytable.Key) error {
		if c.batch.Absorb(fetched); !c.batch.Full() {
			return nil
		}
		defer func() { c.batch = merge.Batch{From: s.peer} }()
		return s.save(ctx, &c.batch, s.position, nil)
	})
}

// awaitVisible waits until queries see the transactions. A commit is in the
// stream before that, for as long as a synchronous standby takes.
func (s *session) awaitVisible(ctx context.Context, xids []uint32) error {
	for {
		var visible bool
		err := db.QueryRow(ctx, s.remote, `
			SELECT coalesce(bool_and(pg_visible_in_snapshot((`+merge.NextXidSQL+` - age(x::text::xid))::text::xid8, pg_current_snapshot())), true)
			FROM unnest($1::oid[]) x`, []any{xids}, &visible)
		if err != nil || visible {
			return err
		}
		if !loop.Sleep(ctx, 5*time.Millisecond) {
			return ctx.Err()
		}
	}
}
