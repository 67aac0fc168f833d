package keytable

import (
	"fmt"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/crdt"
)

func TestRowsGetTheNamesThatTheirColumnsHaveHere(t *testing.T) {
	for _, c := range []struct {
		name, table, row string
		own, peer        Renames
		want             string
	}{
		{"renamed here", "m z", "a m", Renames{"a": "z"}, nil, "[m z] [m a]"},
		{"renamed twice", "c", "a", Renames{"a": "b", "b": "c"}, nil, "[c] [a]"},
		{"renamed only in the peer", "a", "c", nil, Renames{"a": "b", "b": "c"}, "[a] [c]"},
		{"renamed before this region began", "b", "a", nil, Renames{"a": "b"}, "[b] [a]"},
		{"renamed, dropped, and its first name used again", "a", "b", Renames{"a": "b"}, Renames{"a": "b"}, "[b] [b]"},
		{"renamed to and fro, and dropped", "z", "a", Renames{"a": "b", "b": "a"}, nil, "[a] [a]"},
		{"swapped for a new column", "a old", "a new", Renames{"a": "old", "new": "a"}, nil, "[a new] [a new]"},
	} {
		table := &Table{Renames: c.own}
		for _, name := range strings.Fields(c.table) {
			table.Columns = append(table.Columns, Column{Name: name})
		}
		row := crdt.Row{Columns: strings.Fields(c.row)}
		for _, name := range row.Columns {
			row.Values = append(row.Values, []byte(name))
		}
		row = table.Translate(row, c.peer)
		if got := fmt.Sprintf("%s %s", row.Columns, row.Values); got != c.want {
			t.Errorf("%s: got %s, want %s", c.name, got, c.want)
		}
	}
}
