package ledger

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/idemesh/idemesh/crdt"
)

// entryFormat is the first byte of a stored entry.
const entryFormat = 1

// A value is written as one of these, or else as its length plus firstLength and its bytes.
const (
	nullValue = iota
	// sameValue repeats the column's value in the row written before. A key's rows have most values in common.
	sameValue
	firstLength
)

// coder writes or reads an entry. One walk over the fields serves both, so the two cannot disagree.
type coder struct {
	reading bool
	data    []byte
	// previous is the last row that was written or read.
	previous crdt.Row
	err      error
}

var errDamaged = errors.New("an entry of the ledger is damaged; restore idemesh.ledger from a backup")

func encodeEntry(e *crdt.Entry) []byte {
	size := 256 // For all but the values.
	for _, v := range e.Versions {
		size += v.Row.Size()
	}
	c := coder{data: append(make([]byte, 0, size), entryFormat)}
	c.entry(e)
	return c.data
}

// decodeEntry returns an entry whose rows point into data.
func decodeEntry(data []byte) (*crdt.Entry, error) {
	if len(data) == 0 {
		return nil, errDamaged
	}
	if data[0] != entryFormat {
		return nil, fmt.Errorf("the ledger has an entry of format %d, and this release reads format %d; upgrade idemesh", data[0], entryFormat)
	}
	c, e := coder{reading: true, data: data[1:]}, &crdt.Entry{}
	if c.entry(e); c.err != nil || len(c.data) > 0 {
		return nil, errDamaged
	}
	return e, nil
}

func (c *coder) entry(e *crdt.Entry) {
	// The table can show a version that the entry has let go of.
	known := slices.Clone(e.Versions)
	for _, table := range append(slices.Clone(e.Ahead), e.Table) {
		if table.Shown != nil && !slices.Contains(known, table.Shown) {
			known = append(known, table.Shown)
		}
	}
	list(c, &known, func(v **crdt.Known) {
		if c.reading {
			*v = &crdt.Known{}
		}
		c.version(*v)
	})
	current := len(e.Versions)
	if c.index(&current, len(known)+1); c.reading {
		e.Versions = slices.Clip(known[:current])
	}
	c.table(&e.Table, known)
	list(c, &e.Ahead, func(t *crdt.Table) { c.table(t, known) })
	list(c, &e.Doubts, func(item *crdt.ItemID) {
		c.texts(&item.Loser.Origin, &item.Second)
		numbers(c, &item.Loser.Born)
	})
	c.flags(&e.Missing)
	numbers(c, &e.Past.Until, &e.Past.Floor, &e.Past.Expiry)
	numbers(c, &e.Past.Arrived)
}

func (c *coder) version(v *crdt.Known) {
	c.texts(&v.Origin, &v.Editor)
	numbers(c, &v.Born, &v.Start, &v.Stamp, &v.Edit, &v.Expiry, &v.Floor)
	numbers(c, &v.State)
	numbers(c, &v.Arrived)
	c.flags(&v.Deleted, &v.TakenOver, &v.Adopted, &v.FinishedElsewhere, &v.Format2, &v.Relocked, &v.Unordered, &v.Unseen, &v.Found, &v.Replay, &v.Undo, &v.Manual, &v.MayReuse)
	if v.Replay {
		c.texts(&v.Effect)
	}
	c.row(&v.Row)
}

func (c *coder) table(t *crdt.Table, known []*crdt.Known) {
	numbers(c, &t.State)
	numbers(c, &t.Mark, &t.Tx.Commit, &t.DeletedAt)
	numbers(c, &t.Tx.ID)
	numbers(c, &t.Tx.Time)
	if c.flags(&t.Claimed); t.State == crdt.NoRow {
		return
	}
	at := slices.Index(known, t.Shown)
	if c.index(&at, len(known)); c.err == nil {
		t.Shown, c.previous = known[at], known[at].Row
		c.row(&t.Stored)
	}
}

func (c *coder) row(row *crdt.Row) {
	sameColumns := slices.Equal(row.Columns, c.previous.Columns)
	if c.flags(&sameColumns); !sameColumns {
		c.columns(&row.Columns)
	} else if c.reading {
		row.Columns = c.previous.Columns
	}
	if c.reading {
		row.Values = make([][]byte, len(row.Columns))
	}
	for i, column := range row.Columns {
		var previous []byte
		if sameColumns {
			previous = c.previous.Values[i]
		} else {
			previous, _ = c.previous.Get(column)
		}
		c.value(&row.Values[i], previous)
	}
	c.previous = *row
}

// lastColumns is the last list of names that was read, and its bytes. Nearly every row has the same.
var lastColumns atomic.Pointer[codedColumns]

type codedColumns struct {
	names []string
	data  []byte
}

func (c *coder) columns(names *[]string) {
	last, before := lastColumns.Load(), c.data
	if c.reading && last != nil && bytes.HasPrefix(c.data, last.data) {
		*names, c.data = last.names, c.data[len(last.data):]
		return
	}
	list(c, names, func(name *string) { c.texts(name) })
	if c.reading && c.err == nil {
		lastColumns.Store(&codedColumns{*names, bytes.Clone(before[:len(before)-len(c.data)])})
	}
}

func (c *coder) value(value *[]byte, previous []byte) {
	kind := len(*value) + firstLength
	switch {
	case *value == nil:
		kind = nullValue
	case previous != nil && bytes.Equal(*value, previous):
		kind = sameValue
	}
	switch c.index(&kind, len(c.data)+firstLength); {
	case !c.reading && kind >= firstLength:
		c.data = append(c.data, *value...)
	case c.reading && kind == sameValue:
		*value = previous
	case c.reading && kind-firstLength > len(c.data):
		c.err = errDamaged
	case c.reading && kind >= firstLength:
		*value, c.data = slices.Clip(c.data[:kind-firstLength]), c.data[kind-firstLength:]
	}
}

func (c *coder) texts(texts ...*string) {
	for _, text := range texts {
		value := []byte(*text)
		if c.value(&value, nil); c.reading {
			*text = string(value)
		}
	}
}

func (c *coder) flags(flags ...*bool) {
	var bits int64
	for i, flag := range flags {
		if *flag {
			bits |= 1 << i
		}
	}
	if numbers(c, &bits); c.reading {
		for i, flag := range flags {
			*flag = bits&(1<<i) != 0
		}
	}
}

// index is a number that, when read, must be below limit.
func (c *coder) index(n *int, limit int) {
	if numbers(c, n); c.reading && (*n < 0 || *n >= limit) {
		*n, c.err = 0, errDamaged
	}
}

func numbers[N ~int | ~int64 | ~uint8 | ~uint32](c *coder, fields ...*N) {
	for _, field := range fields {
		if !c.reading {
			c.data = binary.AppendVarint(c.data, int64(*field))
		} else if n, size := binary.Varint(c.data); size > 0 {
			*field, c.data = N(n), c.data[size:]
		} else {
			c.err = errDamaged
		}
	}
}

func list[T any](c *coder, items *[]T, each func(*T)) {
	count := len(*items)
	if c.index(&count, len(c.data)); c.reading && count > 0 {
		*items = make([]T, count)
	}
	for i := range *items {
		each(&(*items)[i])
	}
}
