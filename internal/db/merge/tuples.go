package merge

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// tuples is a set of rows on its way to one statement, as one text[] for each
// column. Values are added left to right, and end finishes a row.
type tuples struct {
	columns [][]byte
	next    int
	count   int
}

// arrayHeader is the size of dimensions, flags, element type, length and lower bound.
const arrayHeader = 20

// column returns the next column, with room for a value of that size.
func (t *tuples) column(size int) *[]byte {
	if t.next == len(t.columns) {
		t.columns = append(t.columns, make([]byte, arrayHeader, 256))
	}
	column := &t.columns[t.next]
	t.next++
	if needed := 4 + size; cap(*column)-len(*column) < needed {
		// append would grow by quarters, and copy far more.
		*column = slices.Grow(*column, needed+len(*column))
	}
	return column
}

// bytes adds a value; nil is NULL.
func (t *tuples) bytes(value []byte) {
	column := t.column(len(value))
	if value == nil {
		*column = append(*column, 0xff, 0xff, 0xff, 0xff)
		return
	}
	*column = append(binary.BigEndian.AppendUint32(*column, uint32(len(value))), value...)
}

func (t *tuples) text(values ...string) {
	for _, value := range values {
		column := t.column(len(value))
		*column = append(binary.BigEndian.AppendUint32(*column, uint32(len(value))), value...)
	}
}

func (t *tuples) number(values ...int64) {
	var digits [20]byte
	for _, value := range values {
		t.bytes(strconv.AppendInt(digits[:0], value, 10))
	}
}

func (t *tuples) all(values [][]byte) {
	for _, value := range values {
		t.bytes(value)
	}
}

// stampText is room for the text of one version's stamps.
type stampText [keytable.StampCount][]byte

// of returns a version's stamps in the order of keytable.StampColumns. They are valid until the next call.
func (s *stampText) of(v *crdt.Version) [][]byte {
	number := func(at int, value int64) { s[at] = strconv.AppendInt(s[at][:0], value, 10) }
	name := func(at int, value string) {
		s[at] = append(slices.Grow(s[at][:0], 1), value...) // Never nil, which would be NULL.
	}
	name(keytable.OriginAt, v.Origin)
	name(keytable.EditorAt, v.Editor)
	number(keytable.BornAt, v.Born)
	number(keytable.StampAt, v.Stamp)
	number(keytable.EditAt, v.Edit)
	number(keytable.ExpiryAt, v.Expiry)
	number(keytable.FloorAt, v.Floor)
	number(keytable.FlagsAt, keytable.Flags(v))
	return s[:]
}

func (t *tuples) key(key keytable.Key) {
	for part := range strings.SplitSeq(string(key), "\x00") {
		t.text(part)
	}
}

func (t *tuples) end() { t.next, t.count = 0, t.count+1 }

func (t *tuples) args() [][]byte {
	for _, column := range t.columns {
		for i, field := range []int{1, 1, pgtype.TextOID, t.count, 1} {
			binary.BigEndian.PutUint32(column[4*i:], uint32(field))
		}
	}
	return t.columns
}

// into returns the statement that takes the rows, or none if there are no rows.
func (t *tuples) into(s statement) []statement {
	if t.count == 0 {
		return nil
	}
	s.args = t.args()
	return []statement{s}
}

// unnest is the relation v with one text column, c0 and up, for each argument.
// In a select list unnest needs no tuple store, unlike in FROM.
func unnest(width int) string {
	columns := make([]string, width)
	for i := range columns {
		columns[i] = fmt.Sprintf("unnest($%d::text[]) AS c%d", i+1, i)
	}
	return "(SELECT " + strings.Join(columns, ", ") + ") v"
}
