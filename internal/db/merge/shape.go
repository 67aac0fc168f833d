package merge

import (
	"errors"
	"fmt"
	"hash/crc64"
	"slices"
	"strings"

	"github.com/jackc/pgerrcode"

	"github.com/idemesh/idemesh/internal/keytable"
)

var errTableChanged = errors.New("the table's columns or its mapping have changed")

// shape is the SQL that reads one table while its columns and its mapping stay as they are.
type shape struct {
	*keytable.Table
	identity keytable.Identity
	// names and selection are the same columns: the stamps, then the row.
	names     []string
	selection string
	// tag keeps a statement prepared for one shape from being used for another.
	tag string

	// undoRewrites is an expression that has idemesh undo what the table's own BEFORE triggers change in merged rows, if it has any.
	undoRewrites string

	shownByKey, hiddenByKey, revisitsByKey string
	quick                                  quickWrites
}

// The values that shownByKey returns before the selection.
const (
	tableOIDAt = iota
	ctidAt
	xminAt
	outdatedAt
	selectionAt
)

func newShape(t *keytable.Table, identity keytable.Identity) *shape {
	s := &shape{Table: t, identity: identity}
	s.tag = fmt.Sprintf("/* %d %x %t */ ", t.OID, crc64.Checksum([]byte(t.Signature+identity.MappingVersion), crc64.MakeTable(crc64.ISO)), t.RowSecurity)
	for _, column := range keytable.StampColumns {
		s.names = append(s.names, column.Name)
	}
	var literals []string
	for _, column := range t.Columns {
		literals = append(literals, keytable.Literal(column.Name))
		if !column.Generated {
			s.names = append(s.names, column.Name)
		}
	}
	s.selection = strings.Join(t.StampsSQL("t", identity), ", ") + ", " + keytable.QuoteAll("t", s.names[keytable.StampCount:])

	tables := fmt.Sprintf("= %d", t.OID)
	if t.Partitioned {
		tables = fmt.Sprintf("IN (SELECT relid FROM pg_partition_tree(%d))", t.OID)
	}
	s.undoRewrites = `set_config('idemesh.restoring', CASE WHEN EXISTS (SELECT FROM pg_trigger WHERE tgrelid ` + tables + `
		AND tgtype & 3 = 3 AND strpos(tgname, '_idemesh_') = 0) THEN 'on' ELSE 'off' END, true)`

	parts := s.keyParts()
	// OFFSET 0 fixes the plan: one index probe for each key.
	forEachKey := func(query string) string {
		return s.tag + "SELECT found.* FROM " + unnest(len(parts)) + ", LATERAL (" + query + " OFFSET 0) found"
	}
	s.shownByKey = forEachKey(fmt.Sprintf("SELECT t.tableoid, t.ctid, t.xmin, t.%s ?| ARRAY[%s], %s FROM %s t WHERE %s",
		keytable.ExtraColumn, strings.Join(literals, ", "), s.selection, t.SQLName, t.KeyEquals("t", func(i int) string { return parts[i] })))
	sameKey := "key_parts = ARRAY[" + strings.Join(parts, ", ") + "]"
	s.hiddenByKey = forEachKey("SELECT id, "+strings.Join(hiddenColumns, ", ")+" FROM idemesh.executions WHERE "+sameKey) +
		" WHERE EXISTS (SELECT FROM idemesh.executions)"
	s.revisitsByKey = forEachKey("SELECT id, blind, due = 0 OR error IS NOT NULL, " + strings.Join(parts, ", ") + " FROM idemesh.revisits WHERE " + sameKey)
	return s
}

// keyParts are the first columns of the relation v, where that starts with a key.
func (s *shape) keyParts() []string {
	parts := make([]string, len(s.Mapping.Key))
	for i := range parts {
		parts[i] = fmt.Sprintf("v.c%d", i)
	}
	return parts
}

// guard locks the table against changes until the transaction ends, and fails
// if it is no longer as it was inspected.
func (s *shape) guard() []statement {
	return []statement{{sql: "SELECT FROM " + s.SQLName + " LIMIT 0"}, s.unchanged()}
}

// unchanged is guard for a transaction that has locked the table already.
func (s *shape) unchanged() statement {
	return statement{sql: "SELECT " + keytable.SignatureSQL(s.OID) + ", " + keytable.MappingVersionSQL, row: func(values [][]byte) error {
		if string(values[0]) != s.Signature || string(values[1]) != s.identity.MappingVersion {
			return errTableChanged
		}
		return nil
	}}
}

// checkNames refuses rows that seem to have a mapped column under another name, as while
// it is renamed region by region. Stored or set aside here, they would have no value for it.
func (s *shape) checkNames(entries []entry) error {
	unknown := func(name string) bool { return !slices.Contains(s.names, name) }
	var checked []string
	for _, e := range entries {
		for i := range e.incoming {
			columns := e.incoming[i].Row.Columns
			if slices.Equal(columns, checked) {
				continue
			}
			if err := s.CheckColumns(columns); err != nil && slices.ContainsFunc(columns, unknown) {
				return fmt.Errorf("in a peer's row %w", err)
			}
			checked = columns
		}
	}
	return nil
}

// mayHaveChanged reports whether inspecting the table again could cure an error.
func mayHaveChanged(err error) bool {
	return errors.Is(err, errTableChanged) || slices.Contains([]string{pgerrcode.UndefinedColumn, pgerrcode.UndefinedTable,
		pgerrcode.DatatypeMismatch, pgerrcode.UndefinedFunction, pgerrcode.FeatureNotSupported}, keytable.SQLState(err))
}
