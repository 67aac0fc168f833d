package keytable

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/idemesh/idemesh/crdt"
)

// Layout turns tuples with a given order of columns into versions. The stream,
// a query and a stored image all go through it, so they cannot disagree.
// It is not safe for concurrent use.
type Layout struct {
	width   int
	stamps  [StampCount]int
	extra   int
	columns []string
	from    []int
	regions map[string]string
}

// Layout describes tuples with the named columns. Where a stamp is named
// twice, the first counts. Generated columns are left out.
func (t *Table) Layout(names []string) (*Layout, error) {
	l := &Layout{width: len(names), extra: slices.Index(names, ExtraColumn), regions: map[string]string{}}
	for i := range l.stamps {
		if l.stamps[i] = slices.Index(names, StampColumns[i].Name); l.stamps[i] < 0 {
			return nil, fmt.Errorf("column %s is missing; run `idemesh migrate` in that region", StampColumns[i].Name)
		}
	}
	for _, name := range slices.Sorted(slices.Values(names)) {
		if column, _ := t.Column(name); !column.Generated && !IsStampColumn(name) {
			l.columns = append(l.columns, name)
			l.from = append(l.from, slices.Index(names, name))
		}
	}
	return l, nil
}

// Width is the number of values in a tuple.
func (l *Layout) Width() int { return l.width }

// Version decodes one tuple, copying what it keeps.
func (l *Layout) Version(values [][]byte) (crdt.Version, error) {
	if len(values) != l.width {
		return crdt.Version{}, fmt.Errorf("a row has %d values for %d columns", len(values), l.width)
	}
	var err error
	number := func(at int) int64 {
		n, failure := strconv.ParseInt(string(values[l.stamps[at]]), 10, 64)
		if failure != nil {
			err = fmt.Errorf("%s is not a number: %w", StampColumns[at].Name, failure)
		}
		return n
	}
	v := crdt.Version{
		Origin: l.region(values[l.stamps[OriginAt]]), Editor: l.region(values[l.stamps[EditorAt]]),
		Born: number(BornAt), Stamp: number(StampAt), Edit: number(EditAt),
		Expiry: number(ExpiryAt), Floor: number(FloorAt),
		Row: l.row(values),
	}
	setFlags(&v, number(FlagsAt))
	if err == nil && l.extra >= 0 && values[l.extra] != nil {
		v.Row, err = withExtra(v.Row, values[l.extra])
	}
	return v, err
}

// region avoids allocating the same few names for every row.
func (l *Layout) region(name []byte) string {
	region, known := l.regions[string(name)]
	if !known {
		region = string(name)
		l.regions[region] = region
	}
	return region
}

func (l *Layout) row(values [][]byte) crdt.Row {
	size := 0
	for _, at := range l.from {
		size += len(values[at])
	}
	row := crdt.Row{Columns: l.columns, Values: make([][]byte, len(l.from))}
	buffer := make([]byte, 0, size)
	for i, at := range l.from {
		if values[at] != nil {
			start := len(buffer)
			buffer = append(buffer, values[at]...)
			row.Values[i] = buffer[start:len(buffer):len(buffer)]
		}
	}
	return row
}

// withExtra lays the values of ExtraColumn over a row.
func withExtra(row crdt.Row, extra []byte) (crdt.Row, error) {
	var texts map[string]*string
	if err := json.Unmarshal(extra, &texts); err != nil {
		return row, errors.New(ExtraColumn + " is not an object of strings")
	}
	columns := slices.AppendSeq(slices.Clone(row.Columns), maps.Keys(texts))
	slices.Sort(columns)
	merged := crdt.Row{Columns: slices.Compact(columns)}
	for _, column := range merged.Columns {
		value, _ := row.Get(column)
		if text, found := texts[column]; text != nil {
			value = []byte(*text)
		} else if found {
			value = nil
		}
		merged.Values = append(merged.Values, value)
	}
	return merged, nil
}

// Extra returns the value of ExtraColumn for a row: nil if the table has all its columns.
func (t *Table) Extra(row crdt.Row) []byte {
	texts := map[string]*string{}
	for i, name := range row.Columns {
		if _, found := t.Column(name); found {
			continue
		}
		texts[name] = nil
		if row.Values[i] != nil {
			texts[name] = new(string(row.Values[i]))
		}
	}
	if len(texts) == 0 {
		return nil
	}
	extra, _ := json.Marshal(texts) // Strings always marshal.
	return extra
}
