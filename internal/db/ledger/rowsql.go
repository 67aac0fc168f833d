package ledger

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// statement collects the values of one statement, as text of whatever type Postgres wants there.
type statement struct{ args [][]byte }

func (s *statement) value(text []byte) string {
	s.args = append(s.args, text)
	return placeholder(len(s.args))
}

func placeholder(n int) string { return "$" + strconv.Itoa(n) }

// insertion is the statement that adds so many rows with these columns. It takes the values at places.
type insertion struct {
	columns []string
	rows    int
	sql     string
	places  []int
}

func (t *table) insertionOf(columns []string, rows int) insertion {
	in := insertion{columns: columns, rows: rows}
	var names []string
	for i, name := range columns {
		if column, found := t.Column(name); found && !column.Generated && (!column.HasDefault || !slices.Contains(t.Mapping.Local, name)) {
			names, in.places = append(names, name), append(in.places, i)
		}
	}
	lists, values := make([]string, rows), make([]string, len(names))
	for n := range lists {
		for i, name := range names {
			values[i] = placeholder(n*len(names) + i + 1)
			// A key that the column would spell otherwise, as a uuid in capitals, is another key's row. NULL has it refused.
			if column, _ := t.Column(name); slices.Contains(t.Mapping.Key, name) && column.FullType != "text" {
				cast := values[i] + "::text::" + column.FullType
				values[i] = "CASE WHEN concat(" + cast + ") = " + values[i] + "::text THEN " + cast + " END"
			}
		}
		lists[n] = strings.Join(values, ", ")
	}
	in.sql = fmt.Sprintf("INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE VALUES (%s) ON CONFLICT (%s) DO NOTHING",
		t.SQLName, keytable.QuoteAll("", names), strings.Join(lists, "), ("), keytable.QuoteAll("", t.Mapping.Key))
	return in
}

// changeSQL returns the statement that puts one version in the place of another, or removes the row if next is nil.
func (t *table) changeSQL(key keytable.Key, old *crdt.Known, next *crdt.Version) (string, [][]byte) {
	var s statement
	parts := key.PartBytes()
	where := t.KeyEquals("t", func(i int) string { return s.value(parts[i]) })
	if next == nil {
		return fmt.Sprintf("DELETE FROM %s t WHERE %s", t.SQLName, where), s.args
	}
	var sets []string
	for _, column := range t.Columns {
		switch value, brought := next.Row.Get(column.Name); {
		case column.Generated || slices.Contains(t.Mapping.Local, column.Name) || slices.Contains(t.Mapping.Key, column.Name):
		case brought:
			sets = append(sets, keytable.Quote("", column.Name)+" = "+s.value(value))
		case old.ID() != next.ID(): // Another execution keeps no value of the one before.
			sets = append(sets, keytable.Quote("", column.Name)+" = DEFAULT")
		}
	}
	if len(sets) == 0 {
		sets = []string{fmt.Sprintf("%s = %[1]s", keytable.Quote("", t.Mapping.Key[0]))}
	}
	return fmt.Sprintf("UPDATE %s t SET %s WHERE %s", t.SQLName, strings.Join(sets, ", "), where), s.args
}
