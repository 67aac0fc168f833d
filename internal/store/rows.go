package store

import (
	"fmt"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/table"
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

// plainInsert is the size from which a set is inserted without ON CONFLICT.
// That is much faster, but a race then shows as an error in the server's log.
const plainInsert = 64

// rowSet is rows that take the same action and bring the same columns.
type rowSet struct {
	tuples
	table   *table.Table
	action  rowAction
	columns []string
	// written are the positions, in columns, of those that are stored.
	written  []int
	hasExtra bool
}

func newRowSet(t *table.Table, action rowAction, columns []string) *rowSet {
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

func (s *rowSet) writes(column table.Column) bool {
	local := slices.Contains(s.table.Mapping.Local, column.Name)
	if s.action == insertRow {
		return !column.Generated && (!local || !column.HasDefault)
	}
	return !column.Generated && !local && !slices.Contains(s.table.Mapping.Key, column.Name)
}

func (s *rowSet) add(v *crdt.Version, place [][]byte) {
	for _, value := range place {
		s.bytes(value)
	}
	s.stamps(v)
	if s.hasExtra {
		s.bytes(s.table.Extra(v.Row))
	}
	for _, at := range s.written {
		s.bytes(v.Row.Values[at])
	}
	s.end()
}

func (s *rowSet) sql() string {
	var names, values []string
	width := 0
	if s.action != insertRow {
		width = len(stored{}.place)
	}
	assign := func(name, sqlType string) {
		names, values = append(names, table.Quote("", name)), append(values, fmt.Sprintf("v.c%d::%s", width, sqlType))
		width++
	}
	for _, column := range table.StampColumns {
		if column.Name != table.ExtraColumn || s.hasExtra {
			assign(column.Name, column.Type)
		}
	}
	for _, at := range s.written {
		column, _ := s.table.Column(s.columns[at])
		assign(column.Name, column.Type)
	}
	if s.action == insertRow {
		sql := fmt.Sprintf("INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE SELECT %s FROM %s",
			s.table.SQLName, strings.Join(names, ", "), strings.Join(values, ", "), unnest(width))
		if s.count < plainInsert {
			sql += " ON CONFLICT (" + table.QuoteAll("", s.table.Mapping.Key) + ") DO NOTHING"
		}
		return sql
	}

	if !s.hasExtra {
		names, values = append(names, table.ExtraColumn), append(values, "NULL")
	}
	for _, column := range s.table.Columns {
		if s.action == replaceRow && s.writes(column) && !slices.Contains(s.columns, column.Name) {
			names, values = append(names, table.Quote("", column.Name)), append(values, "DEFAULT")
		}
	}
	return fmt.Sprintf("UPDATE %s t SET (%s) = (%s) FROM %s WHERE %s",
		s.table.SQLName, strings.Join(names, ", "), strings.Join(values, ", "), unnest(width), samePlace)
}
