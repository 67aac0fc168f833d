package ledger

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// entryFormat is the first byte of a stored entry.
const entryFormat = 1

// A value is written as one of these, or else as its length plus firstLength and its bytes.
const (
	nullValue = iota
	// sameValue repeats the column's value in the row written before. A key's rows have most values in common.
	sameValue
	// inKey is followed by where the value lies in the entry's key.
	inKey
	// likeLast is followed by how much of the column before it the value begins with, as times do, and by the rest.
	likeLast
	firstLength
)

// commonNames take one byte each. Their order is a part of the format.
var commonNames = []string{
	"", "tenant_id", "scope", "key", "request_hash", "response", "status_code", "state", "created_at", "completed_at", "expires_at",
	"response_headers", "response_body", "doubt", "if_lost", "id", "idempotency_key", "user_id", "status", "response_code", "updated_at", "locked_at",
}

// coder writes or reads an entry. One walk over the fields serves both, so the two cannot disagree.
type coder struct {
	reading bool
	data    []byte
	key     []byte
	// previous is the last row that was written or read.
	previous crdt.Row
	err      error
}

var errDamaged = errors.New("an entry of the ledger is damaged; restore idemesh.ledger from a backup")

func encodeEntry(key keytable.Key, e *crdt.Entry) []byte {
	size := 160 // For all but the values.
	for _, v := range e.Versions {
		size += v.Row.Size()
	}
	c := coder{data: append(make([]byte, 0, size), entryFormat), key: []byte(key)}
	c.entry(e)
	return c.data
}

// decodeEntry returns an entry whose rows point into data.
func decodeEntry(key keytable.Key, data []byte) (*crdt.Entry, error) {
	if len(data) == 0 {
		return nil, errDamaged
	}
	if data[0] != entryFormat {
		return nil, fmt.Errorf("the ledger has an entry of format %d, and this release reads format %d; upgrade idemesh", data[0], entryFormat)
	}
	c, e := coder{reading: true, data: data[1:], key: []byte(key)}, &crdt.Entry{}
	c.entry(e)
	if c.err != nil || len(c.data) > 0 {
		return nil, errDamaged
	}
	return e, nil
}

func (c *coder) entry(e *crdt.Entry) {
	// The table can show a version that the entry has let go of.
	known := slices.Clip(e.Versions)
	note := func(shown *crdt.Known) {
		if shown != nil && !slices.Contains(known, shown) {
			known = append(known, shown)
		}
	}
	for i := range e.Ahead {
		note(e.Ahead[i].Shown)
	}
	note(e.Table.Shown)
	list(c, &known, func(v **crdt.Known) {
		if c.reading {
			*v = &crdt.Known{}
		}
		c.version(*v)
	})
	current := len(e.Versions)
	c.index(&current, len(known)+1)
	if c.reading {
		e.Versions = slices.Clip(known[:current])
	}
	c.table(&e.Table, known)
	list(c, &e.Ahead, func(t *crdt.Table) { c.table(t, known) })
	list(c, &e.Doubts, func(item *crdt.ItemID) {
		c.texts(&item.Loser.Origin, &item.Second)
		numbers(c, &item.Loser.Born)
	})
	c.flags(&e.Missing, &e.Unjudged)
	numbers(c, &e.Past.Until, &e.Past.Floor, &e.Past.Expiry)
	numbers(c, &e.Past.Arrived)
}

func (c *coder) version(v *crdt.Known) {
	c.texts(&v.Origin, &v.Editor)
	numbers(c, &v.Born, &v.Start, &v.Floor)
	c.since(v.Born, &v.Stamp, &v.Edit, &v.Expiry)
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
	c.flags(&t.Claimed, &t.Overtaken)
	if t.State == crdt.NoRow {
		return
	}
	at := slices.Index(known, t.Shown)
	c.index(&at, len(known))
	if c.err == nil {
		t.Shown, c.previous = known[at], known[at].Row
		c.row(&t.Stored)
	}
}

func (c *coder) row(row *crdt.Row) {
	sameColumns := slices.Equal(row.Columns, c.previous.Columns)
	sameRow := sameColumns && slices.EqualFunc(row.Values, c.previous.Values, equalValues)
	c.flags(&sameColumns, &sameRow)
	if sameRow {
		if c.reading {
			*row = c.previous
		}
		return
	}
	if !sameColumns {
		c.columns(&row.Columns)
	} else if c.reading {
		row.Columns = c.previous.Columns
	}
	if c.reading {
		row.Values = make([][]byte, len(row.Columns))
	}
	var last []byte
	for i, column := range row.Columns {
		var previous []byte
		if sameColumns {
			previous = c.previous.Values[i]
		} else {
			previous, _ = c.previous.Get(column)
		}
		c.value(&row.Values[i], previous, last)
		last = row.Values[i]
	}
	c.previous = *row
}

func equalValues(a, b []byte) bool { return (a == nil) == (b == nil) && bytes.Equal(a, b) }

// lastColumns is the last list of names that was written or read, and its bytes. Nearly every row has the same.
var lastColumns atomic.Pointer[codedColumns]

type codedColumns struct {
	names []string
	data  []byte
}

func (c *coder) columns(names *[]string) {
	switch last, before := lastColumns.Load(), c.data; {
	case c.reading && last != nil && bytes.HasPrefix(c.data, last.data):
		*names, c.data = last.names, c.data[len(last.data):]
	case c.reading:
		list(c, names, c.name)
		if c.err == nil {
			lastColumns.Store(&codedColumns{*names, bytes.Clone(before[:len(before)-len(c.data)])})
		}
	case last != nil && slices.Equal(*names, last.names):
		c.data = append(c.data, last.data...)
	default:
		list(c, names, c.name)
		lastColumns.Store(&codedColumns{*names, bytes.Clone(c.data[len(before):])})
	}
}

func (c *coder) name(name *string) {
	at := max(slices.Index(commonNames, *name), 0)
	c.index(&at, len(commonNames))
	if at == 0 {
		c.texts(name)
	} else if c.reading {
		*name = commonNames[at]
	}
}

// value is one of a row's. previous is its column's in the row before, and last the column before in this row.
func (c *coder) value(value *[]byte, previous, last []byte) {
	kind, size, start, shared := len(*value)+firstLength, len(*value), bytes.Index(c.key, *value), 0
	for shared < min(size, len(last)) && (*value)[shared] == last[shared] {
		shared++
	}
	switch {
	case *value == nil:
		kind = nullValue
	case previous != nil && bytes.Equal(*value, previous):
		kind = sameValue
	case size > 2 && start >= 0:
		kind = inKey
	case shared > 4:
		kind = likeLast
	}
	c.index(&kind, len(c.data)+firstLength)
	switch {
	case kind >= firstLength:
		c.bytes(value, kind-firstLength)
	case kind == inKey:
		c.index(&start, len(c.key))
		c.index(&size, len(c.key)-start+1)
		if c.reading {
			*value = slices.Clip(c.key[start : start+size])
		}
	case kind == likeLast:
		rest := (*value)[shared:]
		c.index(&shared, len(last)+1)
		c.sized(&rest)
		if c.reading {
			*value = slices.Concat(last[:shared], rest)
		}
	case kind == sameValue && c.reading:
		*value = previous
	}
}

func (c *coder) bytes(value *[]byte, size int) {
	switch {
	case !c.reading:
		c.data = append(c.data, *value...)
	case size > len(c.data):
		c.err = errDamaged
	default:
		*value, c.data = slices.Clip(c.data[:size]), c.data[size:]
	}
}

// sized is some bytes behind their length.
func (c *coder) sized(value *[]byte) {
	size := len(*value)
	c.index(&size, len(c.data))
	c.bytes(value, size)
}

// since takes times that are usually near another.
func (c *coder) since(base int64, times ...*int64) {
	for _, time := range times {
		later := *time - base
		numbers(c, &later)
		if c.reading {
			*time = base + later
		}
	}
}

func (c *coder) texts(texts ...*string) {
	for _, text := range texts {
		value := []byte(*text)
		c.sized(&value)
		if c.reading {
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
	numbers(c, &bits)
	if c.reading {
		for i, flag := range flags {
			*flag = bits&(1<<i) != 0
		}
	}
}

// index is a number that, when read, must be below limit.
func (c *coder) index(n *int, limit int) {
	numbers(c, n)
	if c.reading && (*n < 0 || *n >= limit) {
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
	c.index(&count, len(c.data))
	if c.reading && count > 0 {
		*items = make([]T, count)
	}
	for i := range *items {
		each(&(*items)[i])
	}
}
