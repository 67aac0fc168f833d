package ledger

import (
	"context"
	"slices"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// sighting is a look that waits for capture to pass its mark.
type sighting struct {
	*look
	mark mark
	// keyByID has the key of each row that has a rowID.
	keyByID map[int64]keytable.Key
	// stage and after are where the scan is once the look is taken in. stage is empty for a look at keys that were due.
	stage scanStage
	after []byte
}

// sight marks a look's place. Every write that the look saw is in the WAL before that.
func (w *Writer) sight(ctx context.Context, t *followed, s *sighting) (err error) {
	s.keyByID = map[int64]keytable.Key{}
	for key, row := range s.rows {
		if id := t.rowID(row); id != 0 {
			s.keyByID[id] = key
		}
	}
	if s.mark, err = w.writeMark(ctx); err != nil {
		return err
	}
	// A look that found rows, and is older than a captured write, is dropped and taken again.
	t.unseen = slices.DeleteFunc(t.unseen, func(tx crdt.Tx) bool { return s.saw(tx, w.at.of(t).gap) })
	if len(t.unseen) == 0 || len(s.rows) == 0 {
		t.sighting = s
	}
	return nil
}

// saw reports whether the look's snapshot showed a transaction. The WAL gives only the low half of its id.
func (s *sighting) saw(tx crdt.Tx, gap crdt.Gap) bool {
	if tx.Commit > s.mark.place || tx.Commit <= gap.Place {
		return tx.Commit <= gap.Place
	}
	later := int64(tx.ID-uint32(s.next)) < s.mark.xid-s.next
	return !later && !slices.ContainsFunc(s.running, func(xid int64) bool { return uint32(xid) == tx.ID })
}

// takeIn compares a look with the ledger, once capture has passed its mark.
func (w *Writer) takeIn(ctx context.Context, t *followed, seen *sighting) error {
	saw := func(tx crdt.Tx) bool { return seen.saw(tx, w.at.of(t).gap) }
	for keys := seen.keys; ; {
		s := w.newStep()
		count, err := s.load(ctx, keys, 1)
		if err != nil {
			return err
		}
		for _, r := range s.order {
			r.note(t.rules.Sight(r.Entry, crdt.Sighting{Row: seen.rows[r.Key], Mark: seen.mark.place, Saw: saw}, s.at.progress(t)))
			if err := s.judge(ctx, r); err != nil {
				return err
			}
			w.refilling = w.refilling || seen.stage != "" && r.Missing
		}
		if keys = keys[count:]; len(keys) == 0 && seen.stage != "" {
			at := s.at.of(t)
			at.scan, at.scanAfter = seen.stage, seen.after
			if seen.stage == scanDone {
				at.gap.State = crdt.GapClosed
			}
		}
		if err := s.commit(ctx); err != nil || len(keys) == 0 {
			return err
		}
	}
}

// maxUnseen bounds followed.unseen. The ledger's own commits wait for the standbys, so only the last few can be invisible.
const maxUnseen = 1000

// outdateLooks keeps a look from bringing back a row that a write has taken away, since the ledger may keep no entry for it.
func (c *capturing) outdateLooks(w *write) {
	t, at := w.table, c.at.of(w.table)
	if last := len(t.unseen) - 1; at.scan != scanDone && (last < 0 || t.unseen[last] != w.Tx) {
		t.unseen = append(t.unseen[max(last+2-maxUnseen, 0):], w.Tx)
	}
	seen := t.sighting
	if seen == nil || seen.saw(w.Tx, at.gap) {
		return
	}
	if w.hasFrom {
		delete(seen.rows, w.from)
	} else if key, found := seen.keyByID[w.id]; found {
		delete(seen.rows, key)
	}
}
