package keytable

import (
	"fmt"
	"maps"
	"slices"

	"github.com/idemesh/idemesh/crdt"
)

// Renames has the name that each renamed column of a region's table got next.
type Renames map[string]string

// Translate gives a row's columns the names that they have here. peer has the renames of the region
// that the row comes from, if it is another: that may be ahead of this one, or older than it.
func (t *Table) Translate(row crdt.Row, peer Renames) crdt.Row {
	names := t.TranslateNames(row.Columns, peer)
	if slices.Equal(names, row.Columns) {
		return row
	}
	translated := crdt.Row{Columns: slices.Sorted(slices.Values(names)), Values: make([][]byte, len(names))}
	for i, name := range translated.Columns {
		translated.Values[i] = row.Values[slices.Index(names, name)]
	}
	return translated
}

// TranslateNames is Translate for the names alone, which keep their order. No name comes to be there twice.
func (t *Table) TranslateNames(names []string, peer Renames) []string {
	if len(t.Renames)+len(peer) == 0 {
		return names
	}
	names = slices.Clone(names)
	for i, name := range names {
		if here := t.nameHere(name, peer); !slices.Contains(names, here) {
			names[i] = here
		}
	}
	return names
}

// nameHere returns the nearest of a column's names that the table has, or else the given one.
func (t *Table) nameHere(name string, peer Renames) string {
	names := []string{name}
	for i := 0; i < len(names); i++ {
		if _, found := t.Column(names[i]); found {
			return names[i]
		}
		others := []string{t.Renames[names[i]], peer[names[i]]}
		for _, was := range slices.Sorted(maps.Keys(peer)) {
			// A rename that this region has yet to make is undone.
			if peer[was] == names[i] && t.Renames[was] != names[i] {
				others = append(others, was)
			}
		}
		for _, other := range others {
			if other != "" && !slices.Contains(names, other) {
				names = append(names, other)
			}
		}
	}
	return name
}

// NoteColumnsSQL records the table's columns, so that a later rename can be told from a drop and an addition.
func (t *Table) NoteColumnsSQL() string {
	return fmt.Sprintf("UPDATE idemesh.tables SET (columns, columns_of, renames) = (SELECT * FROM idemesh.columns_now(label, %s::regclass)) WHERE label = %s",
		Literal(t.SQLName), Literal(t.Label()))
}
