package sample

import (
	"context"
	_ "embed"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
)

// Range is what the catalog and the rows say that a column holds.
type Range struct {
	All []string
	// Closed is set if an enum or a check allows nothing else.
	Closed bool
	// Initial is the column's default, if that is a constant.
	Initial []string
	Comment string
}

//go:embed column.sql
var columnSQL string

// Range reads the rows only if the catalog does not list the values.
func (s *Sample) Range(ctx context.Context, column keytable.Column) (r Range, err error) {
	if column.Base == "bool" {
		return Range{All: []string{"false", "true"}, Closed: true}, nil
	}
	var checks, initial string
	if err := s.db.QueryRow(ctx, columnSQL, s.Table.OID, column.Name).Scan(&r.All, &checks, &initial, &r.Comment); err != nil {
		return r, s.failed(err)
	}
	r.All, r.Initial = append(r.All, constants(column, checks)...), constants(column, initial)
	if r.Closed = len(r.All) > 0; !r.Closed {
		usage, err := s.Usage(ctx, column.Name, "")
		if err != nil {
			return r, err
		}
		for _, u := range usage {
			r.All = append(r.All, u.Value)
		}
		r.All = append(r.All, r.Initial...)
	}
	slices.Sort(r.All)
	r.All = slices.Compact(r.All)
	return r, nil
}

var (
	textConstant    = regexp.MustCompile(`'((?:[^']|'')*)'`)
	integerConstant = regexp.MustCompile(`(?:^|[\s(\['])(-?\d+)\b`)
)

// constants returns the values of a column's type that occur in some SQL.
func constants(column keytable.Column, sql string) (texts []string) {
	constant := textConstant
	if slices.Contains(IntegerTypes, column.Base) {
		constant = integerConstant
	}
	for _, match := range constant.FindAllStringSubmatch(sql, -1) {
		texts = append(texts, strings.ReplaceAll(match[1], "''", "'"))
	}
	return texts
}

// FinishTime is a column that behaves like the time at which a run finished, whatever its name: it may be
// NULL, and most rows have it, within a day after their creation.
type FinishTime struct {
	Column string
	// FilledIn is set if the rows show that it is written after the insert: some lack it, or most have it later than their creation.
	FilledIn bool
}

// FinishTimes passes over the columns in taken. created is the column of that part; without it, any time passes, and none is FilledIn.
func (s *Sample) FinishTimes(ctx context.Context, created string, taken []string) (found []FinishTime, err error) {
	t := s.Table
	for _, name := range nullUntilWritten(Matching(t, keytable.TimeTypes, `.`)) {
		column, _ := t.Column(name)
		if name == created || slices.Contains(taken, name) || EarlyName.MatchString(name) || created == "" && !column.IsTime() {
			continue
		}
		lag := t.InstantSQL("t", name) + " - " + t.InstantSQL("t", created)
		withinADay := fmt.Sprintf("%s BETWEEN 0 AND %d", lag, (24 * time.Hour).Microseconds())
		n, err := s.Counts(ctx, "true", t.IsSetSQL("t", name), withinADay, withinADay+" AND "+lag+" > 0")
		if err != nil {
			return nil, err
		}
		switch rows, set, soon, later := n[0], n[1], n[2], n[3]; {
		case created == "" && Most(set, rows):
			found = append(found, FinishTime{Column: name})
		case Most(soon, rows):
			found = append(found, FinishTime{Column: name, FilledIn: set < rows || Most(later, rows)})
		}
	}
	return found, nil
}

// Most reports whether some is at least half of all, and more than none.
func Most(some, all int) bool { return some > 0 && 2*some >= all }

// digest matches MD5 and the SHA family, as hex, bytea or base64.
var digest = regexp.MustCompile(`^(\\x|\w+[:=-])?([[:xdigit:]]{32}|[[:xdigit:]]{40}|[[:xdigit:]]{64}|[[:xdigit:]]{128})$|^[\w+/-]{43}=$`)

// HoldsDigests reports whether a column has values, and all of them look like hashes.
func (s *Sample) HoldsDigests(ctx context.Context, column string) (bool, error) {
	values, err := s.Values(ctx, column, "true")
	return len(values) > 0 && !slices.ContainsFunc(values, func(value string) bool { return !digest.MatchString(value) }), err
}

// Repeat reports whether values from different keys are too alike to name one effect each.
// It allows for a few keys on one effect, and for a placeholder where there was none.
func Repeat(values []string) bool {
	uses, shared := map[string]int{}, 0
	for _, value := range values {
		uses[value]++
		if uses[value] == 5 {
			shared++
		}
	}
	return len(values) >= Many && 2*shared > len(uses)
}
