package merge

import (
	"fmt"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/golden"
)

func TestGoldenStatements(t *testing.T) {
	t.Parallel()
	golden.Check(t, func(table *keytable.Table) string {
		var out strings.Builder
		add := func(title, sql string) { fmt.Fprintf(&out, "-- %s\n%s;\n\n", title, sql) }
		s := newShape(table, golden.Identity)
		add("Check that the table is as it was inspected", s.unchanged().sql)
		add("Read the rows of some keys", s.shownByKey)
		add("Read their hidden versions", s.hiddenByKey)
		add("Read their revisits", s.revisitsByKey)
		add("Scan what the region has written", (&Reader{region: "east"}).selectRows(s, Selection{Since: 700, Own: true, Horizon: 800}))
		columns := s.names[len(keytable.StampColumns):]
		add("Copy new rows", newRowSet(table, insertRow, columns).copy().sql)
		add("Insert new rows", newRowSet(table, insertRow, columns).statement("").sql)
		add("Edit rows", newRowSet(table, editRow, columns).statement("").sql)
		add("Replace rows by those of a peer that lacks a column", newRowSet(table, replaceRow, append(columns[:1:1], columns[2:]...)).statement("").sql)
		add("Insert uncontested rows, with nothing read before", s.writeIfFits(newRowSet(table, insertRow, columns)))
		add("Edit them", s.writeIfFits(newRowSet(table, editRow, columns)))
		return out.String()
	})
}
