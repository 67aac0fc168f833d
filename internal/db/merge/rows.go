package merge

import (
	"fmt"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// rowAction is what a merge does to a row of the application's table. The
// three differ in the columns that the new version does not bring.
type rowAction int

const (
	// insertRow gives them their defaults.
	insertRow rowAction = iota
	// editRow, to another version of the same execution, leaves them.
	editRow
	// replaceRow, by another execution, resets them.
	replaceRow
)

// samePlace matches a row only if nothing has written it since it was read.
const samePlace = "t.tableoid = v.c0::oid AND t.ctid = v.c1::tid AND t.xmin = v.c2::xid"

// plainInsert is the size from which a set is inserted without ON CONFLICT, or copied.
// That is much faster, but a race then shows as an error in the server's log.
const plainInsert = 64

// rowSet is rows that take the same action and bring the same columns.
type rowSet struct {
	rows    []placedVersion
	table   *keytable.Table
	action  rowAction
	columns []string
	// written are the positions, in columns, of those that are stored.
	written  []int
	hasExtra bool

	// tuple and stamps are reused for each row.
	tuple  [][]byte
	stamps stampText
}

// placedVersion is a new version, and the place of the row that it replaces, if any.
type placedVersion struct {
	*crdt.Version
	place [][]byte
}

func newRowSet(t *keytable.Table, action rowAction, columns []string) *rowSet {
	set := &rowSet{table: t, action: action, columns: columns}
	for i, name := range columns {
		column, found := t.Column(name)
		set.hasExtra = set.hasExtra || !found
		if found && set.writes(column) {
			set.written = append(set.written, i)
		}
	}
	return set
}

func (s *rowSet) writes(column keytable.Column) bool {
	local := slices.Contains(s.table.Mapping.Local, column.Name)
	if s.action == insertRow {
		return !column.Generated && (!local || !column.HasDefault)
	}
	return !column.Generated && !local && !slices.Contains(s.table.Mapping.Key, column.Name)
}

func (s *rowSet) add(v *crdt.Version, place [][]byte) {
	s.rows = append(s.rows, placedVersion{v, place})
}

// values returns what the statement takes for one row. They are valid until the next call.
func (s *rowSet) values(i int) [][]byte {
	row := s.rows[i]
	s.tuple = append(append(s.tuple[:0], row.place...), s.stamps.of(row.Version)...)
	if s.hasExtra {
		s.tuple = append(s.tuple, s.table.Extra(row.Row))
	}
	for _, at := range s.written {
		s.tuple = append(s.tuple, row.Row.Values[at])
	}
	return s.tuple
}

// copyable reports whether COPY would do just what an insert does. Postgres refuses
// it under row-level security, and checks no domain on a column that it leaves NULL.
func (s *rowSet) copyable() bool {
	return s.action == insertRow && len(s.rows) >= plainInsert && !s.table.RowSecurity &&
		!slices.ContainsFunc(s.table.Columns, func(c keytable.Column) bool {
			return c.Domain && !c.HasDefault && !slices.Contains(s.columns, c.Name)
		})
}

func (s *rowSet) copy() statement {
	names, _, _ := s.assignments(0)
	sql := fmt.Sprintf("COPY %s (%s) FROM STDIN", s.table.SQLName, names)
	return statement{sql: sql, copied: encodeCopy(sql, s), rows: len(s.rows), tooFew: errRaced}
}

// statement writes the set. tag keeps it from being used for another shape.
func (s *rowSet) statement(tag string) statement {
	write := statement{args: s.args(), rows: len(s.rows), tooFew: errRaced}
	if s.action != insertRow {
		names, values, width := s.assignments(len(stored{}.place))
		write.sql = tag + fmt.Sprintf("UPDATE %s t SET (%s) = (%s) FROM %s WHERE %s", s.table.SQLName, names, values, unnest(width), samePlace)
		return write
	}
	names, values, width := s.assignments(0)
	write.sql = tag + fmt.Sprintf("INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE SELECT %s FROM %s", s.table.SQLName, names, values, unnest(width))
	if len(s.rows) < plainInsert {
		write.sql += " ON CONFLICT (" + keytable.QuoteAll("", s.table.Mapping.Key) + ") DO NOTHING"
	}
	return write
}

func (s *rowSet) args() [][]byte {
	var given tuples
	for i := range s.rows {
		given.all(s.values(i))
		given.end()
	}
	return given.args()
}

// assignments lists the columns that are written, and their values from a relation v of that width. The rows' places come first in it.
func (s *rowSet) assignments(placeWidth int) (nameList, valueList string, width int) {
	var names, values []string
	width = placeWidth
	assign := func(name, sqlType string) {
		names, values = append(names, keytable.Quote("", name)), append(values, fmt.Sprintf("v.c%d::%s", width, sqlType))
		width++
	}
	for _, column := range keytable.StampColumns {
		if column.Name != keytable.ExtraColumn || s.hasExtra {
			assign(column.Name, column.Type)
		}
	}
	for _, at := range s.written {
		column, _ := s.table.Column(s.columns[at])
		assign(column.Name, column.Type)
	}
	if s.action != insertRow && !s.hasExtra {
		names, values = append(names, keytable.ExtraColumn), append(values, "NULL")
	}
	for _, column := range s.table.Columns {
		if s.action == replaceRow && s.writes(column) && !slices.Contains(s.columns, column.Name) {
			names, values = append(names, keytable.Quote("", column.Name)), append(values, "DEFAULT")
		}
	}
	return strings.Join(names, ", "), strings.Join(values, ", "), width
}
