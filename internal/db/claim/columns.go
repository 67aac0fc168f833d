package claim

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/internal/keytable"
)

// The columns that have fixed names. The last two are optional.
const (
	headersColumn   = "response_headers"
	bodyColumn      = "response_body"
	ifLostColumn    = keytable.IfLostColumn
	documentColumn  = "response"
	completedColumn = "completed_at"
)

// need is a column that enforcing writes.
type need struct {
	name, definition string
	// types are those that will do, the best first.
	types    []string
	nullable bool
	// length is that of the longest text that it must hold.
	length int
}

func needs(m keytable.Mapping) []need {
	text := []string{"text", "varchar"}
	return []need{
		{cmp.Or(m.State.Column, "state"), "text NOT NULL DEFAULT 'completed'", nil, false, 0},
		{cmp.Or(m.RequestHash, "request_hash"), "text", []string{"text", "varchar", "bpchar", "bytea"}, false, 64},
		{cmp.Or(m.StatusCode, "status_code"), "smallint", []string{"int2", "int4", "int8"}, true, 0},
		{headersColumn, "jsonb", []string{"jsonb", "json"}, true, 0},
		{bodyColumn, "bytea", []string{"bytea"}, true, 0},
		{ifLostColumn, "text", text, true, maxMark},
		{keytable.DoubtColumn, "text", text, true, 0},
	}
}

// Check returns an error, with the SQL that mends it, unless idemesh can keep the table's rows itself.
func Check(t *keytable.Table) error {
	if err := checkMapping(t); err != nil {
		return fmt.Errorf("idemesh cannot keep the rows of %s: %w", t.SQLName, err)
	}
	var changes []string
	filled := slices.Concat(t.Mapping.Key, []string{t.Mapping.Expires})
	if isTimestamp(t, t.Mapping.Created) {
		filled = append(filled, t.Mapping.Created)
	}
	for _, n := range needs(t.Mapping) {
		filled = append(filled, n.name)
		switch column, found := t.Column(n.name); {
		case !found:
			changes = append(changes, "ADD COLUMN "+keytable.Quote("", n.name)+" "+n.definition)
		case n.types != nil && !slices.Contains(n.types, column.Base) || shorterThan(column, n.length):
			changes = append(changes, fmt.Sprintf("ALTER COLUMN %s TYPE %s USING %[1]s::text::%[2]s", keytable.Quote("", n.name), n.definition))
		case n.nullable && column.NotNull:
			changes = append(changes, "ALTER COLUMN "+keytable.Quote("", n.name)+" DROP NOT NULL")
		}
	}
	for _, column := range t.Columns {
		if column.NotNull && !column.HasDefault && !slices.Contains(filled, column.Name) {
			changes = append(changes, "ALTER COLUMN "+keytable.Quote("", column.Name)+" DROP NOT NULL")
		}
	}
	if len(changes) == 0 {
		return nil
	}
	fix := fmt.Sprintf("ALTER TABLE %s %s;", t.SQLName, strings.Join(changes, ", "))
	if _, found := t.Column(ifLostColumn); !found {
		fix += fmt.Sprintf(" CREATE INDEX CONCURRENTLY ON %s (%s) WHERE %[2]s IS NOT NULL;", t.SQLName, ifLostColumn)
	}
	return fmt.Errorf("idemesh cannot keep the rows of %s as it is; in every region run this, and then `idemesh migrate`: %s", t.SQLName, fix)
}

func checkMapping(t *keytable.Table) error {
	m := t.Mapping
	switch {
	case m.Expires == "" && m.TTL != keytable.Forever:
		return errors.New("a key in doubt must outlast table.ttl, or it would run again; add a timestamptz column, and name it in table.expires")
	case m.Expires != "" && !isTimestamp(t, m.Expires):
		return fmt.Errorf("it writes an expiry only as a timestamp, and %q is none; add a timestamptz column and name it in table.expires", m.Expires)
	case m.State.CompletedIfSet != "":
		return errors.New("it writes a run's state to a column; add one, and map it in table.state in place of completed_if_set")
	case m.State.Column != "" && (len(m.State.Pending) == 0 || len(m.State.Completed) == 0 || len(m.State.Failed) == 0):
		return fmt.Errorf("table.state must list a value of %q under each of pending, completed and failed", m.State.Column)
	}
	return nil
}

// shorterThan reports whether a column has a limit below that length.
func shorterThan(column keytable.Column, length int) bool {
	var limit int
	_, modifier, _ := strings.Cut(column.FullType, "(")
	_, err := fmt.Sscanf(modifier, "%d)", &limit)
	return err == nil && limit < length
}

func isTimestamp(t *keytable.Table, name string) bool {
	column, _ := t.Column(name)
	return column.Base == "timestamptz" || column.Base == "timestamp"
}
