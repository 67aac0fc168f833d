package ledger

import (
	"context"
	"slices"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// scanStage is how far the comparison of the whole table with the ledger has come.
type scanStage string

const (
	// scanWaiting lets the transactions end that were open when the scan began. One
	// whose commit waits for a standby may be neither in the slot nor visible.
	scanWaiting scanStage = "waiting"
	// scanEntries looks for the rows that the ledger expects, and scanRows for all others.
	scanEntries scanStage = "entries"
	scanRows    scanStage = "rows"
	scanDone    scanStage = "done"
)

// scanPatience is how long a scan waits for a table that a migration has locked, before capture goes on.
const scanPatience = 100 * time.Millisecond

func (p *tablePosition) startScan(shape string) {
	p.shape, p.scan, p.scanAfter = shape, scanWaiting, nil
}

// Scanning reports whether a table may hold writes that the ledger lacks, and that the WAL will not bring.
func (w *Writer) Scanning() bool {
	return slices.ContainsFunc(w.at.tables, func(t tablePosition) bool { return t.scan != scanDone })
}

// lookFurther takes the scan's next look, if it may.
func (w *Writer) lookFurther(ctx context.Context, t *followed) error {
	switch w.at.of(t).scan {
	case scanWaiting:
		return w.awaitTransactions(ctx, t)
	case scanEntries:
		return w.lookAtEntries(ctx, t)
	case scanRows:
		return w.lookAtRows(ctx, t)
	case scanDone:
	}
	return nil
}

func (w *Writer) awaitTransactions(ctx context.Context, t *followed) error {
	if t.scanXid == 0 {
		m, err := w.writeMark(ctx)
		if err != nil {
			return err
		}
		t.scanXid = m.xid
	}
	// Without a gap nothing was missed by the slot, and a long transaction need not hold the scan up.
	ended := w.at.of(t).gap.State == crdt.GapClosed
	if !ended {
		if err := w.conn.QueryRow(ctx, "SELECT pg_snapshot_xmin(pg_current_snapshot())::text::bigint > $1", t.scanXid).Scan(&ended); err != nil || !ended {
			return err
		}
	}
	s := w.newStep()
	s.at.of(t).scan = scanEntries
	return s.commit(ctx)
}

func (w *Writer) lookAtEntries(ctx context.Context, t *followed) error {
	var after [16]byte
	copy(after[:], w.at.of(t).scanAfter)
	keys, err := w.keysWhere(ctx, t, "key_hash > $2 ORDER BY key_hash", after)
	if err != nil {
		return err
	}
	if len(keys) == 0 {
		return w.sight(ctx, t, &sighting{look: &look{}, stage: scanRows})
	}
	seen, last, err := w.lookForEntries(ctx, t, keys, false)
	if err != nil {
		return err
	}
	after = hashOf(last)
	return w.sight(ctx, t, &sighting{look: seen, stage: scanEntries, after: after[:]})
}

// lookForEntries reads the rows of as many of the keys as fit in a batch, by the size of their
// entries, and returns the last of those keys. Unless all is set, it skips those that should have no row.
func (w *Writer) lookForEntries(ctx context.Context, t *followed, keys []keytable.Key, all bool) (*look, keytable.Key, error) {
	s := w.newStep()
	count, err := s.load(ctx, keys, 1)
	if err != nil {
		return nil, "", err
	}
	last := keys[count-1]
	if keys = slices.DeleteFunc(keys[:count], func(key keytable.Key) bool { return !all && s.records[key].Current().State == crdt.NoRow }); len(keys) == 0 {
		return &look{}, last, nil
	}
	seen, err := w.lookUp(ctx, t, keys, scanPatience)
	return seen, last, err
}

func (w *Writer) lookAtRows(ctx context.Context, t *followed) error {
	// Rows past a batch are sent and dropped, so the limit follows what has fitted.
	limit := max(t.scanLimit, 1)
	seen, err := w.lookAfter(ctx, t, w.at.of(t).scanAfter, limit, scanPatience)
	if err != nil {
		return err
	}
	t.scanLimit = min(2*len(seen.keys), batchKeys)
	if !seen.full && len(seen.keys) < limit {
		return w.sight(ctx, t, &sighting{look: seen, stage: scanDone})
	}
	return w.sight(ctx, t, &sighting{look: seen, stage: scanRows, after: append([]byte{}, seen.keys[len(seen.keys)-1]...)})
}
