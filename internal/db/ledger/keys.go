package ledger

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/keytable"
)

// write is a change with its row and its keys.
type write struct {
	*Change
	// table is nil unless the change is a write that counts.
	table *followed
	row   crdt.Row
	// lacks are the columns of row whose values are unchanged.
	lacks []string
	// from and to are the keys before and after, if hasFrom and hasTo are set: a key may be empty.
	from, to       keytable.Key
	hasFrom, hasTo bool
	// id is the old row's rowID, where the WAL does not name its key.
	id int64
	// merged is set if the write is known to be a merge's own.
	merged bool
}

// read gives each change its rows and keys.
func (c *capturing) read(ctx context.Context, changes []Change) ([]write, error) {
	writes := make([]write, len(changes))
	var last *followed
	var names, here []string
	var l layout
	for i := range changes {
		w := &writes[i]
		w.Change = &changes[i]
		// The WAL may still hold writes to a table that has been removed, and perhaps added again since.
		t := c.writtenBy(w.Change)
		if t == nil || w.Tx.Commit <= c.at.of(t).gap.Place {
			continue
		}
		w.table = t
		if t != last || !slices.Equal(w.names, names) {
			last, names, here = t, w.names, t.TranslateNames(w.names, nil)
			if err := t.CheckColumns(here); err != nil {
				return nil, c.giveUpSlot(ctx, t, err)
			}
			l = t.layoutOf(here)
		}
		for _, name := range w.unchanged {
			if name = here[slices.Index(names, name)]; slices.Contains(l.columns, name) {
				w.lacks = append(w.lacks, name)
			}
		}
		if w.after != nil {
			w.row = l.row(w.after)
		}
		// KeyOf fails for a row that lacks a part of its key, which the WAL may leave out.
		to, err := t.KeyOf(w.row)
		w.to, w.hasTo = to, err == nil
		identity, from, hasFrom := w.row, to, w.hasTo && !t.surrogate
		if w.before != nil {
			identity = l.row(w.before)
			from, err = t.KeyOf(identity)
			hasFrom = err == nil
		}
		if hasFrom {
			w.from, w.hasFrom = from, true
		} else if w.kind != inserted {
			w.id = t.rowID(identity)
		}
		w.merged = w.hasFrom && c.merges[w.mark][w.from] || w.hasTo && c.merges[w.mark][w.to]
	}
	return writes, nil
}

// writtenBy returns the table that a change writes to, or nil.
func (w *Writer) writtenBy(c *Change) *followed {
	return w.find(func(t *followed) bool { return t.OID == c.relation })
}

// noticeColumns looks at the catalog if a change names a table or a column that was not known.
// The table may have been added just now, and the column may be an old one under a new name.
func (w *Writer) noticeColumns(ctx context.Context, changes []Change) error {
	checked := &Change{}
	for i := range changes {
		c := &changes[i]
		if c.names == nil || c.relation == checked.relation && slices.Equal(c.names, checked.names) {
			continue
		}
		t := w.writtenBy(c)
		checked = c
		if t == nil || slices.ContainsFunc(c.names, func(name string) bool { return !slices.Contains(t.names, name) && !keytable.IsStampColumn(name) }) {
			return w.watchCatalog(ctx)
		}
	}
	return nil
}

// giveUpSlot deals with rows from before a mapped column was added. If the table has it now, a scan takes their place.
func (c *capturing) giveUpSlot(ctx context.Context, t *followed, cause error) error {
	if _, err := inspect(ctx, c.conn, c.options, t.Label()); err != nil {
		return err
	}
	return errors.Join(fmt.Errorf("in rows from before the table changed, %w", cause), slot.Drop(ctx, c.conn, c.slot))
}

// loadFor reads the entries for as many of the writes as fit in a batch, and returns those writes.
func (c *capturing) loadFor(ctx context.Context, writes []write) ([]write, error) {
	for _, t := range c.tables {
		if err := c.findIDs(ctx, t, writes); err != nil {
			return nil, err
		}
	}
	var keys []keytable.Key
	listed := map[keytable.Key]bool{}
	// needs[i] is how many of the keys the writes up to i need.
	needs := make([]int, len(writes))
	for i, w := range writes {
		candidates := slices.Clone(c.keysByID[rowName{w.table, w.id}])
		if w.hasFrom && !w.merged {
			candidates = append(candidates, w.from)
		}
		if w.hasTo && !w.merged {
			candidates = append(candidates, w.to)
		}
		for _, key := range candidates {
			if !listed[key] {
				keys, listed[key] = append(keys, key), true
			}
		}
		needs[i] = len(keys)
	}
	if len(keys) == 0 {
		return writes, nil
	}
	loaded, err := c.load(ctx, keys, max(needs[0], 1))
	fit, _ := slices.BinarySearch(needs, loaded+1)
	return writes[:fit], err
}

func (c *capturing) findIDs(ctx context.Context, t *followed, writes []write) error {
	var ids []int64
	for _, w := range writes {
		if w.id != 0 && w.table == t {
			ids = append(ids, w.id)
		}
	}
	if len(ids) == 0 {
		return nil
	}
	rows, _ := c.conn.Query(ctx, `SELECT id, l.key FROM unnest($2::bigint[]) id,
		LATERAL (SELECT key FROM idemesh.ledger WHERE table_id + 0 = $1 AND (row_id = id OR next_row_id = id) OFFSET 0) l`,
		t.identity.TableID, slices.Compact(slices.Sorted(slices.Values(ids))))
	var id int64
	var key []byte
	_, err := pgx.ForEachRow(rows, []any{&id, &key}, func() error {
		c.keysByID[rowName{t, id}] = append(c.keysByID[rowName{t, id}], keytable.Key(key))
		return nil
	})
	return err
}

// holderOf returns the key whose row an update or a delete has changed, or nil if the ledger does not know the row.
func (c *capturing) holderOf(w *write) (holder *record) {
	if w.hasFrom {
		return c.records[w.from]
	}
	for _, key := range c.keysByID[rowName{w.table, w.id}] {
		r := c.records[key]
		r.Pass(c.at.progress(w.table))
		// A truncation can free an id before the scan has found its row gone. The id is then its latest row's.
		if w.table.rowID(r.Table.Stored) == w.id && r.Table.State != crdt.Deleting && (holder == nil || r.Table.Written() >= holder.Table.Written()) {
			holder = r
		}
	}
	return holder
}
