package keytable

import (
	"fmt"
	"strings"

	"github.com/idemesh/idemesh/crdt"
)

// StateSQL is a row's crdt.State, from the application's own columns.
func (t *Table) StateSQL(alias string) string {
	states := t.Mapping.State
	if !states.Mapped() {
		return fmt.Sprint(uint8(crdt.Completed))
	}
	completed, failed := t.IsSetSQL(alias, states.CompletedIfSet), t.IsSetSQL(alias, states.FailedIfSet)
	if states.Column != "" {
		completed, failed = isAmong(Quote(alias, states.Column), states.Completed), isAmong(Quote(alias, states.Column), states.Failed)
	}
	return fmt.Sprintf("CASE WHEN %s THEN %d WHEN %s THEN %d ELSE %d END", completed, crdt.Completed, failed, crdt.Failed, crdt.Pending)
}

// IsSetSQL is true where a column is not NULL, or for a boolean where it is true. A missing column is never set.
func (t *Table) IsSetSQL(alias, name string) string {
	switch column, found := t.Column(name); {
	case !found:
		return "false"
	case column.Base == "bool":
		return Quote(alias, name) + " IS TRUE"
	}
	return Quote(alias, name) + " IS DISTINCT FROM NULL" // IS NOT NULL would look into a composite value.
}

func isAmong(column string, values []string) string {
	if len(values) == 0 {
		return "false"
	}
	literals := make([]string, len(values))
	for i, value := range values {
		literals[i] = Literal(value)
	}
	return column + "::text IN (" + strings.Join(literals, ", ") + ")"
}

// IsCompleted reports whether a row is a result. Its version says the same unless the mapping has changed.
func (t *Table) IsCompleted(row crdt.Row) bool {
	state, _ := t.state(row)
	return state == crdt.Completed
}
