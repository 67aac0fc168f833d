package replicate

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
)

// changes are what a part of the stream holds.
type changes struct {
	batch merge.Batch
	// partial are keys whose rows came without a large value that had not
	// changed. The value here may be a rival's, so they are read from the peer.
	partial     []keytable.Key
	partialXids []uint32
	// keyMissing is set if even the key of such a row was left out.
	keyMissing bool
	// lsn is the end of the last whole transaction, or 0.
	lsn    pglogrepl.LSN
	marker *marker
}

func (c *changes) empty() bool {
	return c.batch.Len() == 0 && len(c.partial) == 0 && !c.keyMissing && c.marker == nil
}

func (c *changes) full() bool { return c.batch.Full() || len(c.partial) >= 8*merge.KeysPerRead }

// absorb moves later into c.
func (c *changes) absorb(later *changes) {
	c.batch.Absorb(&later.batch)
	c.partial, c.partialXids = append(c.partial, later.partial...), append(c.partialXids, later.partialXids...)
	c.keyMissing, c.lsn = c.keyMissing || later.keyMissing, max(c.lsn, later.lsn)
	if later.marker != nil {
		c.marker = later.marker
	}
	later.partial, later.partialXids, later.keyMissing, later.lsn, later.marker = nil, nil, false, 0, nil
}

// decoder turns pgoutput messages into changes. It does no I/O.
type decoder struct {
	self, peer string
	table      *keytable.Table
	relations  map[uint32]*relation
	xid        uint32
	values     [][]byte
	// open collects the current transaction.
	open changes
}

// relation is one of the three published tables: the markers if version is nil.
type relation struct {
	names    []string
	editorAt int
	version  func(values [][]byte) (crdt.Version, error)
}

// decode consumes one message, and reports whether it ended a transaction.
func (d *decoder) decode(data []byte) (committed bool, err error) {
	message, err := parse(data)
	switch m := message.(type) {
	case *pglogrepl.RelationMessage:
		err = d.describe(m)
	case *pglogrepl.BeginMessage:
		d.xid = m.Xid
	case *pglogrepl.InsertMessage:
		err = d.row(m.RelationID, m.Tuple, nil)
	case *pglogrepl.UpdateMessage:
		err = d.row(m.RelationID, m.NewTuple, m.OldTuple)
	case *pglogrepl.CommitMessage:
		d.open.lsn, committed = m.TransactionEndLSN, true
	}
	return committed, err
}

// parse guards against the library's decoders, which panic on short input, and allocate whatever length a message claims.
func parse(data []byte) (message pglogrepl.Message, err error) {
	defer func() {
		if recover() != nil {
			message, err = nil, errors.New("the stream holds a malformed message")
		}
	}()
	switch pglogrepl.MessageType(data[0]) {
	case pglogrepl.MessageTypeDelete, pglogrepl.MessageTypeTruncate:
		return nil, nil // Deletions travel as hidden versions.
	case pglogrepl.MessageTypeInsert, pglogrepl.MessageTypeUpdate:
		for tuples := data[5:]; len(tuples) > 0; {
			tuples = skipTuple(tuples)
		}
	}
	return pglogrepl.Parse(data)
}

// skipTuple returns what follows a tuple. It panics if a value is longer than the message.
func skipTuple(data []byte) []byte {
	columns, data := binary.BigEndian.Uint16(data[1:]), data[3:]
	for range columns {
		kind := data[0]
		if data = data[1:]; kind == pglogrepl.TupleDataTypeText || kind == pglogrepl.TupleDataTypeBinary {
			data = data[4+int(binary.BigEndian.Uint32(data)):]
		}
	}
	return data
}

func (d *decoder) describe(m *pglogrepl.RelationMessage) error {
	r := &relation{}
	for _, column := range m.Columns {
		r.names = append(r.names, column.Name)
	}
	d.relations[m.RelationID] = r
	switch {
	case m.Namespace == "idemesh" && m.RelationName == "markers":
	case m.Namespace == "idemesh" && m.RelationName == "executions":
		hidden, err := merge.NewHiddenDecoder(d.table, r.names)
		if err != nil {
			return err
		}
		r.editorAt, r.version = slices.Index(r.names, "editor"), hidden.Version
	default:
		// A partition is described too, though its rows come under its root.
		layout, err := d.table.Layout(r.names)
		if err := cmp.Or(err, d.table.CheckColumns(r.names)); err != nil {
			return err
		}
		r.editorAt, r.version = slices.Index(r.names, keytable.StampColumns[keytable.EditorAt].Name), layout.Version
	}
	return nil
}

func (d *decoder) row(id uint32, tuple, old *pglogrepl.TupleData) error {
	r := d.relations[id]
	if r == nil || len(tuple.Columns) != len(r.names) {
		return errors.New("the stream holds a row of a table that it has not described")
	}
	// Skip what the peer merged from a third region, whose own stream brings it.
	if r.version != nil && string(tuple.Columns[r.editorAt].Data) != d.peer {
		return nil
	}
	partial := false
	d.values = d.values[:0]
	for i, column := range tuple.Columns {
		if column.DataType == pglogrepl.TupleDataTypeToast && old != nil && i < len(old.Columns) && old.Columns[i].DataType == pglogrepl.TupleDataTypeText {
			column = old.Columns[i]
		}
		value := column.Data
		if value == nil && column.DataType == pglogrepl.TupleDataTypeText {
			value = []byte{}
		}
		partial = partial || column.DataType == pglogrepl.TupleDataTypeToast
		d.values = append(d.values, value)
	}
	if r.version == nil {
		return d.readMarker(r)
	}
	// A row that cannot be decoded is read from the peer too, where a query fills in missing stamps.
	v, err := r.version(d.values)
	partial = partial || err != nil
	switch key, err := d.table.KeyOf(v.Row); {
	case err != nil && partial:
		d.open.keyMissing = true
	case err != nil:
		return err
	case partial:
		d.open.partial, d.open.partialXids = append(d.open.partial, key), append(d.open.partialXids, d.xid)
	default:
		d.open.batch.Add(key, v)
	}
	return nil
}

func (d *decoder) readMarker(r *relation) (err error) {
	text := func(name string) string {
		if at := slices.Index(r.names, name); at >= 0 {
			return string(d.values[at])
		}
		return ""
	}
	number := func(name string) int64 {
		n, failure := strconv.ParseInt(text(name), 10, 64)
		if failure != nil {
			err = fmt.Errorf("a marker has no %s: %w", name, failure)
		}
		return n
	}
	if text("reader") == d.self {
		d.open.marker = &marker{
			seq: number("seq"), process: number("process"), sent: time.Duration(number("sent")),
			written: number("written"), oldestXid: number("oldest_xid"),
		}
	}
	return err
}
