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

// Key is the text of a row's key columns, in the mapping's order. The parts
// are joined by NUL, which Postgres text cannot hold, so a Key is comparable.
type Key string

// NewKey joins parts, which must be as Postgres prints them and free of NUL.
func NewKey(parts ...string) Key { return Key(strings.Join(parts, "\x00")) }

// CollectKeys reads rows of one text[] each.
func CollectKeys(rows pgx.Rows) ([]Key, error) {
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (Key, error) {
		parts, err := pgx.RowTo[[]string](row)
		return NewKey(parts...), err
	})
}

// Parts returns one value for each key column.
func (k Key) Parts() []string { return strings.Split(string(k), "\x00") }

// PartBytes is Parts for a row that goes to Postgres.
func (k Key) PartBytes() [][]byte { return bytes.Split([]byte(k), []byte{0}) }

// String quotes each part, so that the key is safe in a log or a terminal.
func (k Key) String() string {
	parts := k.Parts()
	for i, part := range parts {
		parts[i] = strconv.Quote(part)
	}
	return strings.Join(parts, " ")
}

var arrayEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\x00", `","`)

// Literal returns the key as the input of a Postgres text[].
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
	return Key(key.String()), nil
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
