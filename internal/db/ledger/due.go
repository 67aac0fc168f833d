package ledger

import (
	"context"
	"time"

	"github.com/idemesh/idemesh/crdt"
)

// tendDueKeys merges, or looks for, the keys whose time has come by capture's clock.
func (w *Writer) tendDueKeys(ctx context.Context) error {
	if w.nextDue > w.at.Clock {
		return w.windClock(ctx)
	}
	for _, t := range w.tables {
		if _, err := w.mergeWhere(ctx, t, "waits = 'merge' AND due <= $2 ORDER BY due", w.at.Clock); err != nil {
			return err
		}
		if err := w.tryLook(ctx, t, w.lookAtDueKeys); err != nil {
			return err
		}
	}
	if err := w.windClock(ctx); err != nil {
		return err
	}
	const first = "(SELECT min(due) FROM idemesh.ledger WHERE table_id = t.id AND waits = "
	return w.conn.QueryRow(ctx, "SELECT min(least("+first+"'merge'), "+first+"'look'), $1::bigint)) FROM idemesh.tables t", crdt.Never).Scan(&w.nextDue)
}

// windClock gives capture a commit to read when a key should be due, and at least every second. Its clock stands still in a quiet database.
func (w *Writer) windClock(ctx context.Context) error {
	if min(w.nextDue-w.at.Clock, watchInterval.Microseconds()/2) > time.Since(w.clockRead).Microseconds() || w.at.Passed < w.lastMark {
		return nil
	}
	_, err := w.writeMark(ctx)
	return err
}

// mergeWhere merges a batch of keys again, and returns how many.
func (w *Writer) mergeWhere(ctx context.Context, t *followed, condition string, limit int64) (int, error) {
	keys, err := w.keysWhere(ctx, t, condition, limit)
	if err != nil {
		return 0, err
	}
	incoming := make([]Incoming, len(keys))
	for i, key := range keys {
		incoming[i].Key = key
	}
	return len(keys), w.Merge(ctx, incoming)
}

func (w *Writer) lookAtDueKeys(ctx context.Context, t *followed) error {
	keys, err := w.keysWhere(ctx, t, "waits = 'look' AND due <= $2 ORDER BY due", w.at.Clock)
	if err != nil || len(keys) == 0 {
		return err
	}
	seen, _, err := w.lookForEntries(ctx, t, keys, true)
	if err != nil {
		return err
	}
	return w.sight(ctx, t, &sighting{look: seen})
}
