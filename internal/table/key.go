package table

import (
	"strconv"
	"strings"
)

// Key is the text of a row's key columns, in the mapping's order. The parts
// are joined by NUL, which Postgres text cannot hold, so a Key is comparable.
type Key string

// NewKey joins parts, which must be as Postgres prints them and free of NUL.
func NewKey(parts ...string) Key { return Key(strings.Join(parts, "\x00")) }

// Parts returns one value for each key column.
func (k Key) Parts() []string { return strings.Split(string(k), "\x00") }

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
