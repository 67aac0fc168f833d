package crdt

import (
	"bytes"
	"cmp"
	"slices"
)

// Row is the application's columns, as Postgres prints them. Rows share their
// Columns and are never changed in place.
type Row struct {
	// Columns are sorted, since regions may order them differently.
	Columns []string
	// Values holds one value for each column; nil is NULL.
	Values [][]byte
}

// Get returns a column's value, and whether the row has that column.
func (r Row) Get(column string) ([]byte, bool) {
	i, found := slices.BinarySearch(r.Columns, column)
	if !found {
		return nil, false
	}
	return r.Values[i], true
}

// With returns a copy of the row in which the columns that changes has take its values.
func (r Row) With(changes Row) Row {
	r.Values = slices.Clone(r.Values)
	for i, column := range r.Columns {
		if value, found := changes.Get(column); found {
			r.Values[i] = value
		}
	}
	return r
}

// Set returns a copy of the row with a value in a column, which it may lack.
func (r Row) Set(column string, value []byte) Row {
	i, found := slices.BinarySearch(r.Columns, column)
	r.Values = slices.Clone(r.Values)
	if found {
		r.Values[i] = value
		return r
	}
	return Row{Columns: slices.Insert(slices.Clone(r.Columns), i, column), Values: slices.Insert(r.Values, i, value)}
}

// Size is the length of all values together.
func (r Row) Size() (size int) {
	for _, value := range r.Values {
		size += len(value)
	}
	return size
}

// compareRows orders rows by the columns that both have, local ones aside.
func compareRows(a, b Row, local []string) int {
	for i, column := range a.Columns {
		other, found := b.Get(column)
		if !found || slices.Contains(local, column) {
			continue
		}
		value := a.Values[i]
		if order := cmp.Or(compareBools(value != nil, other != nil), bytes.Compare(value, other)); order != 0 {
			return order
		}
	}
	return 0
}
