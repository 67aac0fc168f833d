// Package initconfig works out a table's mapping from the catalog and a sample of
// its rows, and writes it down as a configuration for a person to check.
package initconfig

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
)

// FindTable returns the name of the table that looks most like an idempotency
// table, or "" if none does.
func FindTable(ctx context.Context, db keytable.Querier) (string, error) {
	rows, _ := db.Query(ctx, `
		SELECT name FROM (
			SELECT CASE WHEN n.nspname = 'public' AND strpos(c.relname, '.') = 0 THEN c.relname::text
			            WHEN strpos(n.nspname, '.') = 0 THEN n.nspname || '.' || c.relname ELSE format('%I.%I', n.nspname, c.relname) END AS name,
			       CASE WHEN c.relname ~* 'idempoten' THEN 3
			            WHEN c.relname ~* 'request.*(key|token)|dedup|processed' THEN 2
			            WHEN EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attname ~* 'idempoten|idemp?_?key') THEN 1 END AS likeness
			FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
			WHERE c.relkind IN ('r', 'p') AND NOT c.relispartition AND n.nspname !~ '^(pg_|information_schema$|idemesh$)') tables
		WHERE likeness IS NOT NULL ORDER BY likeness DESC FETCH FIRST 1 ROW WITH TIES`)
	names, err := pgx.CollectRows(rows, pgx.RowTo[string])
	switch {
	case err != nil:
		return "", fmt.Errorf("list the tables: %w", err)
	case len(names) > 1:
		return "", fmt.Errorf("any of %q may be the idempotency table; name it with --table", slices.Sorted(slices.Values(names)))
	}
	return strings.Join(names, ""), nil
}

// values is what the catalog and the rows say that a column holds.
type values struct {
	all []string
	// closed is set if an enum or a check allows nothing else.
	closed bool
	// initial is the column's default, if that is a constant.
	initial []string
	comment string
}

//go:embed column.sql
var columnSQL string

func (g *guesser) values(ctx context.Context, column keytable.Column) (v values, err error) {
	if column.Base == "bool" {
		return values{all: []string{"false", "true"}, closed: true}, nil
	}
	var checks, initial string
	if err := g.db.QueryRow(ctx, columnSQL, g.table.OID, column.Name).Scan(&v.all, &checks, &initial, &v.comment); err != nil {
		return v, err
	}
	v.all, v.initial = append(v.all, constants(column, checks)...), constants(column, initial)
	if v.closed = len(v.all) > 0; !v.closed {
		v.all, err = g.table.SampleValues(ctx, g.db, column.Name)
		v.all = append(v.all, v.initial...)
	}
	slices.Sort(v.all)
	v.all = slices.Compact(v.all)
	return v, unlessForbidden(err)
}

var (
	textConstant    = regexp.MustCompile(`'((?:[^']|'')*)'`)
	integerConstant = regexp.MustCompile(`(?:^|[\s(\['])(-?\d+)\b`)
)

// constants returns the values of a column's type that occur in some SQL.
func constants(column keytable.Column, sql string) (texts []string) {
	constant := textConstant
	if slices.Contains(integerTypes, column.Base) {
		constant = integerConstant
	}
	for _, match := range constant.FindAllStringSubmatch(sql, -1) {
		texts = append(texts, strings.ReplaceAll(match[1], "''", "'"))
	}
	return texts
}

// count returns how many rows of the sample meet a condition on t.
func (g *guesser) count(ctx context.Context, condition string) (n int, err error) {
	err = g.db.QueryRow(ctx, "SELECT count(*) FROM "+g.table.Sample()+" WHERE "+condition).Scan(&n)
	return n, unlessForbidden(err)
}

// members returns the names at the top of a JSON column's objects, in a few rows.
func (g *guesser) members(ctx context.Context, column string) ([]string, error) {
	rows, _ := g.db.Query(ctx, fmt.Sprintf(`
		SELECT DISTINCT json_object_keys(document) FROM (SELECT %s::json AS document FROM %s WHERE %[1]s IS NOT NULL LIMIT 200) few
		WHERE json_typeof(document) = 'object' AND strpos(document::text, '\u0000') = 0 ORDER BY 1`, keytable.Quote("", column), g.table.SQLName))
	names, err := pgx.CollectRows(rows, pgx.RowTo[string])
	return names, unlessForbidden(err)
}

// unlessForbidden lets a role that may not read the rows guess from the catalog alone.
func unlessForbidden(err error) error {
	if err == nil || keytable.SQLState(err) == pgerrcode.InsufficientPrivilege {
		return nil
	}
	return errors.Join(errors.New("sample the table"), err)
}
