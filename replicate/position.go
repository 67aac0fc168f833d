package replicate

import (
	"context"
	"errors"
	"fmt"

	"github.com/idemesh/idemesh/internal/db/merge"
)

// save merges a batch and moves the position in one transaction. m is the newest marker in the batch, or nil.
func (s *session) save(ctx context.Context, batch *merge.Batch, next merge.Position, m *marker) error {
	checkpoint := merge.Checkpoint{Position: next}
	if m != nil {
		s.addMarker(&checkpoint, *m)
	}
	return s.commit(ctx, batch, checkpoint)
}

// moveTo stores a position and waits for the disk.
func (s *session) moveTo(ctx context.Context, next merge.Position) error {
	return s.commit(ctx, &merge.Batch{}, merge.Checkpoint{Position: next, Durable: true})
}

// addMarker records that all before m is applied, unless a scan has overtaken m.
func (s *session) addMarker(c *merge.Checkpoint, m marker) {
	if m.seq <= c.MarkerSeq {
		return
	}
	c.MarkerSeq, c.Heard, c.AppliedXid, c.Durable = m.seq, m.written, m.oldestXid, true
	if m.process == s.process {
		c.CaughtUp = started.Add(m.sent)
	}
}

func (s *session) commit(ctx context.Context, batch *merge.Batch, c merge.Checkpoint) error {
	c.Peer, c.Replaces = s.peer, s.position
	err := s.merge(ctx, batch, &c)
	if c.Resync != "" || errors.Is(err, merge.ErrStalePosition) {
		s.caughtUp.Store(0)
	}
	if err != nil {
		return err
	}
	s.position = c.Position
	if c.Durable {
		s.durable.Store(&c.Position)
	}
	if !c.CaughtUp.IsZero() {
		s.caughtUp.Store(int64(c.CaughtUp.Sub(started)))
	}
	return nil
}

func (s *session) merge(ctx context.Context, batch *merge.Batch, c *merge.Checkpoint) error {
	if err := s.Store.Apply(ctx, s.local, batch, c); err != nil {
		return fmt.Errorf("apply: %w", err)
	}
	s.applied.Add(int64(batch.Len()))
	return nil
}
