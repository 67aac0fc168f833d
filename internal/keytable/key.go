package keytable

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
)

// Key is the text of a row's key columns, in the mapping's order, and then its table's label behind
// LabelMark. So the same values in two tables are two keys, wherever they are stored, hashed or sent.
// The default table's keys have no label. The parts are joined by NUL, which Postgres text cannot hold.
type Key string

// LabelMark begins a label. It is also in the SQL function idemesh.label_of.
const LabelMark = "\x1etable:"

// NewKey is the inverse of [Key.Stored].
func NewKey(parts ...string) Key { return Key(strings.Join(parts, "\x00")) }

// KeyIn returns the key of some values in a table. They must be as Postgres prints them, and free of NUL.
func KeyIn(label string, values ...string) Key { return NewKey(values...).in(label) }

func (k Key) in(label string) Key {
	// A value that looks like a label must not pass for one.
	if values, _ := k.split(); label == DefaultLabel && values == string(k) {
		return k
	}
	return k + "\x00" + LabelMark + Key(label)
}

func (k Key) split() (values, label string) {
	if at := strings.LastIndexByte(string(k), 0); at >= 0 {
		if label, found := strings.CutPrefix(string(k[at+1:]), LabelMark); found {
			return string(k[:at]), label
		}
	}
	return string(k), DefaultLabel
}

// CollectKeys reads a column key_parts.
func CollectKeys(rows pgx.Rows) ([]Key, error) {
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (Key, error) {
		parts, err := pgx.RowTo[[]string](row)
		return NewKey(parts...), err
	})
}

// CollectKeys reads the values of [Table.KeyParts].
func (t *Table) CollectKeys(rows pgx.Rows) ([]Key, error) {
	keys, err := CollectKeys(rows)
	for i, key := range keys {
		keys[i] = key.in(t.Label())
	}
	return keys, err
}

// Label is that of the key's table.
func (k Key) Label() string {
	_, label := k.split()
	return label
}

// Parts returns one value for each key column.
func (k Key) Parts() []string {
	values, _ := k.split()
	return strings.Split(values, "\x00")
}

// PartBytes is Parts for a row that goes to Postgres.
func (k Key) PartBytes() [][]byte {
	values, _ := k.split()
	return bytes.Split([]byte(values), []byte{0})
}

// Stored returns the key as the columns key_parts hold it: its Parts, and then any label.
func (k Key) Stored() []string { return strings.Split(string(k), "\x00") }

// String quotes each part, so that the key is safe in a log or a terminal.
func (k Key) String() string {
	parts := k.Parts()
	for i, part := range parts {
		parts[i] = strconv.Quote(part)
	}
	if label := k.Label(); label != DefaultLabel {
		parts = append(parts, "in", strconv.Quote(label))
	}
	return strings.Join(parts, " ")
}

var arrayEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\x00", `","`)

// Literal returns Stored as the input of a Postgres text[].
func (k Key) Literal() string { return `{"` + arrayEscaper.Replace(string(k)) + `"}` }

// KeyOf returns a row's key.
func (t *Table) KeyOf(row crdt.Row) (Key, error) {
	var key strings.Builder
	key.Grow(64)
	for i, column := range t.Mapping.Key {
		value, _ := row.Get(column)
		if value == nil {
			return "", fmt.Errorf("a row has no value in key column %q; map the same table.key in every region", column)
		}
		if i > 0 {
			key.WriteByte(0)
		}
		key.Write(value)
	}
	return Key(key.String()).in(t.Label()), nil
}

// CheckRow refuses a row from outside the database that is malformed or not of the given key.
func (t *Table) CheckRow(key Key, row crdt.Row) error {
	if len(row.Columns) != len(row.Values) || !slices.IsSorted(row.Columns) {
		return errors.New("a row's columns do not match its values")
	}
	own, err := t.KeyOf(row)
	if err == nil && own != key {
		return fmt.Errorf("a row of key %s was sent as %s", own, key)
	}
	return err
}
