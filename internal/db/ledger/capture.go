package ledger

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Capture adds to the ledger what [Writer.Read] has returned, in as many commits as that takes.
func (w *Writer) Capture(ctx context.Context, changes []Change) error {
	if err := w.noticeColumns(ctx, changes); err != nil {
		return err
	}
	for len(changes) > 0 {
		// A transaction that was captured in part comes again from its start, perhaps after WAL that is passed over.
		if c := &changes[0]; w.at.Has(c.Tx) || w.at.part > 0 && c.kind != committed && c.n <= w.at.part {
			changes = changes[1:]
			continue
		}
		if changes[0].kind == committed && w.at.part > 0 {
			if err := w.finishDeletions(ctx, (*crdt.LedgerRules).Commit); err != nil {
				return err
			}
		}
		c := capturing{step: w.newStep(), keysByID: map[rowName][]keytable.Key{}, leftByID: map[*followed]bool{}}
		done, err := c.run(ctx, changes[:min(len(changes), 2*batchKeys)])
		if errors.Is(err, errTableChanged) {
			done, err = 0, w.startAgain(ctx)
		}
		if err != nil {
			return err
		}
		changes = changes[done:]
	}
	return w.serveRequests(ctx)
}

// capturing is a step that captures.
type capturing struct {
	*step
	// keysByID has the keys whose rows may have each name.
	keysByID map[rowName][]keytable.Key
	// written is the keys that the step has changed, and deleting those whose transaction has yet to end.
	written  map[*record]bool
	deleting []*record
	// fetched is the size of the rows that it has asked the table for.
	fetched int
	// leftByID has the tables in which a key has lost its row to a write that named only an id.
	leftByID map[*followed]bool
}

// rowName is a rowID in one table.
type rowName struct {
	table *followed
	id    int64
}

// run captures some of the changes, at least one, and returns how many.
func (c *capturing) run(ctx context.Context, changes []Change) (int, error) {
	writes, err := c.read(ctx, changes)
	if err != nil {
		return 0, err
	}
	if writes, err = c.loadFor(ctx, writes); err != nil {
		return 0, err
	}
	c.written = map[*record]bool{}
	// The deletions of a transaction's earlier parts must be finished before its end.
	begunEarlier := c.at.part > 0 && changes[0].kind != committed
	done := 0
	for ; done < len(writes) && c.fetched < batchBytes; done++ {
		if begunEarlier && writes[done].kind == committed {
			break
		}
		if err := c.capture(ctx, &writes[done]); err != nil {
			return 0, err
		}
	}
	// The WAL does not say that a migration has renumbered the rows. The catalog does, as it is read later.
	for t := range c.leftByID {
		if err := c.checkSource(ctx, t); err != nil {
			return 0, err
		}
	}
	for _, r := range c.order {
		if c.written[r] {
			if err := c.judge(ctx, r); err != nil {
				return 0, err
			}
		}
	}
	if c.onlyPassed(writes[:done]) {
		c.end(Commit{})
		return done, nil
	}
	return done, c.commit(ctx)
}

// maxUnstored is how far capture's clock may be ahead of the stored one. It is longer than the time between two markers.
const maxUnstored = 400 * time.Millisecond

// onlyPassed reports whether the step has read only idemesh's own transactions, so that the next commit can store its position.
func (c *capturing) onlyPassed(writes []write) bool {
	others := func(w write) bool { return w.mark == 0 || w.kind < committed && !w.merged }
	return c.at.Clock-c.stored.Clock < maxUnstored.Microseconds() && c.at.Clock >= c.Writer.at.Clock && !slices.ContainsFunc(writes, others)
}

func (c *capturing) capture(ctx context.Context, w *write) error {
	switch w.kind {
	case passedOver:
		c.at.Commit = w.Tx.Commit
	case committed:
		for _, r := range c.deleting {
			r.note(r.table.rules.Commit(r.Entry))
		}
		c.requested = c.requested || w.requests
		c.at.Progress, c.at.part, c.deleting = c.at.After(w.Tx, w.mark), 0, nil
	default:
		c.at.part = w.n
		if w.table != nil {
			return c.captureWrite(ctx, w)
		}
	}
	return nil
}

func (c *capturing) captureWrite(ctx context.Context, w *write) error {
	var from, to *record
	at := c.at.progress(w.table)
	if w.hasTo {
		to = c.records[w.to]
	}
	if w.kind != inserted {
		from = c.holderOf(w)
		c.outdateLooks(w)
	}
	if w.kind == updated && from == nil {
		from = to // The scan has not reached the row.
	} else if w.kind == updated && to == nil {
		to = from // The key is large, and unchanged.
	}
	// A merge's own writes are in the ledger already. What the application's triggers then write to other keys is not.
	merged := func(r *record) bool { return r != nil && w.mark != 0 && r.WrittenBy(w.mark) }
	if w.merged || merged(from) || merged(to) {
		return nil
	}
	row := w.row
	if to != nil && w.kind == updated {
		var err error
		if row, err = c.fill(ctx, from, to.Key, w); err != nil {
			return err
		}
	}
	add := func(r *record, op crdt.Op, row crdt.Row) {
		r.Pass(at)
		r.noteResultChange(&r.Table, w.Tx.Time)
		r.note(r.table.rules.Capture(r.Entry, crdt.Write{Op: op, Row: row, Place: w.place, Tx: w.Tx}, at))
		c.written[r] = true
		if r.Table.State == crdt.Deleting {
			c.deleting = append(c.deleting, r)
		}
		if id := (rowName{r.table, r.table.rowID(row)}); id.id != 0 && !slices.Contains(c.keysByID[id], r.Key) {
			c.keysByID[id] = append(c.keysByID[id], r.Key)
		}
	}
	if from != nil && from != to {
		add(from, crdt.Delete, crdt.Row{})
		if !w.hasFrom {
			c.leftByID[w.table] = true
		}
	}
	switch {
	case to == nil:
	case from == nil:
		add(to, crdt.Insert, row)
	case from == to:
		add(to, crdt.Update, row)
	default:
		add(to, crdt.Move, row)
	}
	return nil
}

// fill completes an update's row, from the ledger or else from the table. A column of which
// neither has the value is left out: the row has gone since, and the rest may still name a charge.
func (c *capturing) fill(ctx context.Context, from *record, key keytable.Key, w *write) (crdt.Row, error) {
	row, sure := from.Fill(w.row, w.lacks, c.at.progress(w.table))
	if sure {
		return row, nil
	}
	seen, err := c.lookUp(ctx, w.table, []keytable.Key{key}, 0)
	if err != nil {
		return row, err
	}
	now := seen.rows[key]
	c.fetched += now.Size()
	parts := key.PartBytes()
	for _, name := range w.lacks {
		at := slices.Index(row.Columns, name)
		if part := slices.Index(w.table.Mapping.Key, name); part >= 0 {
			row.Values[at] = parts[part]
		} else if value, _ := now.Get(name); value != nil {
			row.Values[at] = value
		} else if row.Values[at] == nil {
			row = crdt.Row{Columns: slices.Delete(slices.Clone(row.Columns), at, at+1), Values: slices.Delete(row.Values, at, at+1)}
		}
	}
	return row, nil
}

// finishDeletions deals with the results that a transaction has deleted, when it was too large for one commit.
func (w *Writer) finishDeletions(ctx context.Context, finish func(*crdt.LedgerRules, *crdt.Entry) crdt.Captured) error {
	for tables := w.tables; len(tables) > 0; {
		keys, err := w.keysWhere(ctx, tables[0], "waits = 'commit'")
		if err != nil {
			return err
		} else if len(keys) == 0 {
			tables = tables[1:]
			continue
		}
		s := w.newStep()
		if _, err := s.load(ctx, keys, 1); err != nil {
			return err
		}
		for _, r := range s.order {
			r.note(finish(&r.table.rules, r.Entry))
			if err := s.judge(ctx, r); err != nil {
				return err
			}
		}
		if err := s.commit(ctx); err != nil {
			return err
		}
	}
	return nil
}
