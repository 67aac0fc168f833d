package ledger

import (
	"errors"
	"slices"
	"strconv"

	"github.com/jackc/pglogrepl"

	"github.com/idemesh/idemesh/crdt"
)

// Change is one thing that the slot has given: a write to the table, or the end of a transaction.
type Change struct {
	// Tx is the transaction. For WAL that holds nothing of the table's, only its Commit is set.
	Tx crdt.Tx

	kind changeKind
	// mark is set if the transaction is idemesh's own, such as a merge or a marker.
	mark crdt.Place
	// requests is set if it has added to idemesh.requests.
	requests bool
	// n counts the transaction's writes from 1.
	n     int64
	place crdt.Place
	// relation is the table's OID, and names are the columns of the tuples.
	relation uint32
	names    []string
	// before is the old row's replica identity. An update has it only if that changed, or is large.
	before, after [][]byte
	// unchanged are the columns whose large values after leaves out.
	unchanged []string
}

type changeKind uint8

const (
	inserted changeKind = iota
	updated
	deleted
	committed
	// passedOver is a stretch of WAL that holds nothing of the table's.
	passedOver
)

// size is about the memory that the change takes.
func (c *Change) size() int {
	size := 200
	for _, tuple := range [][][]byte{c.before, c.after} {
		for _, value := range tuple {
			size += 24 + len(value)
		}
	}
	return size
}

// decoder turns pgoutput's messages into changes. It does no I/O.
type decoder struct {
	shift     int64
	relations map[uint32]relation
	// open has what the current transaction's changes share. Its Tx is zero between transactions.
	open Change
}

type relation struct {
	names []string
	// own is its name if it is one of idemesh's tables.
	own string
}

func (d *decoder) place(lsn pglogrepl.LSN) crdt.Place { return crdt.Place(int64(lsn) + d.shift) }

// decode consumes the message at a position of the WAL, and returns its change if it has one.
func (d *decoder) decode(at pglogrepl.LSN, data []byte) (*Change, error) {
	message, err := pglogrepl.Parse(data)
	switch m := message.(type) {
	case *pglogrepl.RelationMessage:
		var r relation
		if m.Namespace == "idemesh" {
			r.own = m.RelationName
		}
		for _, column := range m.Columns {
			r.names = append(r.names, column.Name)
		}
		d.relations[m.RelationID] = r
	case *pglogrepl.BeginMessage:
		// One past the start of its commit record: a stream from there begins with the next commit.
		d.open = Change{Tx: crdt.Tx{ID: m.Xid, Commit: d.place(m.FinalLSN + 1), Time: m.CommitTime.UnixMicro()}}
	case *pglogrepl.InsertMessage:
		return d.write(inserted, at, m.RelationID, nil, m.Tuple)
	case *pglogrepl.UpdateMessage:
		return d.write(updated, at, m.RelationID, m.OldTuple, m.NewTuple)
	case *pglogrepl.DeleteMessage:
		return d.write(deleted, at, m.RelationID, m.OldTuple, nil)
	case *pglogrepl.CommitMessage:
		end := d.open
		end.kind, d.open = committed, Change{}
		return &end, nil
	}
	return nil, err
}

func (d *decoder) write(kind changeKind, at pglogrepl.LSN, id uint32, before, after *pglogrepl.TupleData) (*Change, error) {
	r, described := d.relations[id]
	c := d.open
	c.kind, c.place, c.relation, c.names, c.before, c.after = kind, d.place(at), id, r.names, values(before), values(after)
	switch {
	case !described || before != nil && len(c.before) != len(r.names) || after != nil && len(c.after) != len(r.names):
		return nil, errors.New("the slot gave a row of a table that it has not described")
	case r.own == "marks" && after != nil:
		mark, err := strconv.ParseInt(string(c.after[slices.Index(r.names, "mark")]), 10, 64)
		d.open.mark = crdt.Place(mark)
		return nil, err
	case r.own != "":
		d.open.requests = d.open.requests || kind == inserted
		return nil, nil
	}
	for i := range c.after {
		if after.Columns[i].DataType != pglogrepl.TupleDataTypeToast {
			continue
		}
		if before != nil && c.before[i] != nil {
			c.after[i] = c.before[i]
		} else {
			c.unchanged = append(c.unchanged, r.names[i])
		}
	}
	d.open.n++
	c.n = d.open.n
	return &c, nil
}

func values(tuple *pglogrepl.TupleData) [][]byte {
	if tuple == nil {
		return nil
	}
	values := make([][]byte, len(tuple.Columns))
	for i, column := range tuple.Columns {
		if values[i] = column.Data; values[i] == nil && column.DataType == pglogrepl.TupleDataTypeText {
			values[i] = []byte{}
		}
	}
	return values
}
