package ledger

import (
	"context"
	"errors"
	"maps"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Incoming is versions of one key from other regions.
type Incoming struct {
	Key      keytable.Key
	Versions []crdt.Version
}

var errTableChanged = errors.New("the table's columns or its mapping have changed")

// Merge adds peers' versions to the ledger, and has the table show what stands. Where a row has a write that
// capture has not read, or the table refuses it, the versions are kept all the same, and the row is written later.
// It passes over the keys of a table that this region does not have.
func (w *Writer) Merge(ctx context.Context, incoming []Incoming) error {
	w.lockedOut = nil
	return w.mergeFrom(ctx, incoming, nil)
}

// LockedOut returns why the last [Writer.Merge] could write no row at all, as while an index is built, or "".
func (w *Writer) LockedOut() string {
	if w.lockedOut == nil {
		return ""
	}
	return cause(w.lockedOut)
}

// mergeFrom is Merge where it is known which region some keys were read from: see [crdt.Input].
func (w *Writer) mergeFrom(ctx context.Context, incoming []Incoming, from map[keytable.Key]string) error {
	byTable := map[*followed][]keytable.Key{}
	versions := map[keytable.Key][]crdt.Version{}
	for _, in := range incoming {
		if _, listed := versions[in.Key]; !listed {
			t := w.tableOf(in.Key)
			byTable[t] = append(byTable[t], in.Key)
		}
		versions[in.Key] = append(versions[in.Key], in.Versions...)
	}
	for _, t := range w.tables {
		for keys := byTable[t]; len(keys) > 0; {
			count, err := w.newStep().merge(ctx, t, keys[:min(len(keys), batchKeys)], versions, from)
			if errors.Is(err, errTableChanged) {
				count, err = 0, w.startAgain(ctx)
			}
			if err != nil {
				return err
			}
			keys = keys[count:]
		}
	}
	return nil
}

// merging is one key in a merge.
type merging struct {
	*record
	news crdt.News
	plan crdt.Plan
	// stored is the row as the table holds it, once it is locked or written. refusal is why it would not be written.
	stored  crdt.Row
	written bool
	refusal error
}

// merge commits as many of the keys as fit in a batch, and returns how many.
func (s *step) merge(ctx context.Context, t *followed, keys []keytable.Key, versions map[keytable.Key][]crdt.Version, from map[keytable.Key]string) (int, error) {
	s.merged = true
	var opening pgx.Batch
	queueBegin(&opening)
	opening.Queue(markSQL + " RETURNING mark").QueryRow(func(row pgx.Row) error { return row.Scan(&s.lastMark) })
	count, err := s.loadAfter(ctx, &opening, keys, 1)
	if err != nil {
		return 0, err
	}
	all := make([]*merging, count)
	var writes []*merging
	for i, r := range s.order {
		Translate(t.Table, versions[r.Key], nil)
		m := &merging{record: r, news: crdt.News{Incoming: versions[r.Key], From: from[r.Key], Mark: s.lastMark, Horizon: t.horizon}}
		if err := s.recall(ctx, r, m.news.Incoming); err != nil {
			return 0, err
		}
		all[i], m.plan = m, t.rules.Plan(r.Entry, m.news, s.at.progress(t))
		if m.plan.Writes && m.plan.Shown != nil {
			m.refusal = t.CheckColumns(m.plan.Shown.Row.Columns)
		}
		if m.plan.Writes && m.refusal == nil {
			writes = append(writes, m)
		}
	}
	if err := s.writeRows(ctx, t, writes); err != nil {
		return 0, err
	}
	for _, m := range all {
		s.conclude(m)
	}
	if err := s.commit(ctx); err != nil {
		return 0, err
	}
	s.noteMerge()
	return count, nil
}

// maxNotedKeys bounds the memory that noteMerge takes while capture is behind.
const maxNotedKeys = 10 * batchKeys

// noteMerge remembers which rows the step has written, so that capture need not read their entries to find that out.
func (s *step) noteMerge() {
	maps.DeleteFunc(s.merges, func(mark crdt.Place, _ map[keytable.Key]bool) bool { return mark <= s.at.Passed })
	noted := 0
	for _, keys := range s.merges {
		noted += len(keys)
	}
	if noted > maxNotedKeys {
		return
	}
	written := make(map[keytable.Key]bool, len(s.order))
	for _, r := range s.order {
		written[r.Key] = r.WrittenBy(s.lastMark)
	}
	s.merges[s.lastMark] = written
}

func (s *step) conclude(m *merging) {
	missed := m.plan.Writes && !m.written
	if missed {
		m.news.Pinned = true
		m.plan = m.table.rules.Plan(m.Entry, m.news, s.at.progress(m.table))
	}
	if m.plan.Writes {
		m.noteResultChange(m.Current(), s.at.Clock)
		if m.Current().State == crdt.NoRow {
			s.newRows++
		}
	}
	s.apply(m.record, m.plan, m.stored)
	for _, v := range m.Versions {
		m.gained = m.gained || v.Arrived == m.news.Mark
	}
	// What this region has written, and its ledger lacked, is news to the peers: an edit, a replay, or what a restore had lost.
	for _, v := range m.news.Incoming {
		if m.gained && v.Editor == s.options.Region {
			m.Captured.Versions = append(m.Captured.Versions, &crdt.Known{Version: v})
		}
	}
	if lacksPartition(m.refusal) && m.table.dayIsOver(m.Key, s.at.Clock) {
		before := m.Versions
		s.letGo(m.record)
		s.noteForgotten(m.table, before, m.Versions)
	} else if missed {
		s.postpone(m.record, m.refusal)
	}
}

// attempt undoes work that Postgres refuses, and returns why. After any other error the transaction is lost.
func (s *step) attempt(ctx context.Context, work func() error) (refusal, err error) {
	if _, err := s.conn.Exec(ctx, "SAVEPOINT attempt"); err != nil {
		return nil, err
	}
	end := "RELEASE attempt"
	if refusal = work(); keytable.SQLState(refusal) != "" {
		end = "ROLLBACK TO attempt; " + end
	} else if refusal != nil {
		return nil, refusal
	}
	_, err = s.conn.Exec(ctx, end)
	return refusal, err
}
