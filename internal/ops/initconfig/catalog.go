// Package initconfig works out a table's mapping from the catalog and a sample of
// its rows, and writes it down as a configuration for a person to check.
package initconfig

import (
	"context"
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
			SELECT CASE WHEN n.nspname = 'public' AND strpos(c.relname, '.') = 0 THEN '' ELSE n.nspname || '.' END || c.relname AS name,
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

// guesser reads one table, which has no mapping yet.
type guesser struct {
	db    keytable.Querier
	table *keytable.Table
	// taken are the columns that already have a part.
	taken []string
}

// stateValues returns what the catalog and the rows say that a column holds.
// closed is set if an enum or a check allows nothing else.
func (g *guesser) stateValues(ctx context.Context, column keytable.Column) (values []string, closed bool, err error) {
	if column.Base == "bool" {
		return []string{"false", "true"}, true, nil
	}
	var checks, fallback string
	err = g.db.QueryRow(ctx, `
		SELECT ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid IN (t.oid, t.typbasetype) ORDER BY enumsortorder),
		       coalesce((SELECT string_agg(pg_get_constraintdef(k.oid), ' ') FROM pg_constraint k
		                 WHERE k.contype = 'c' AND (k.conrelid = a.attrelid AND k.conkey = ARRAY[a.attnum] OR k.contypid = t.oid)
		                   AND pg_get_constraintdef(k.oid) LIKE '% = %'), ''),
		       coalesce((SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = a.attrelid AND adnum = a.attnum), '')
		FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid WHERE a.attrelid = $1 AND a.attname = $2`,
		g.table.OID, column.Name).Scan(&values, &checks, &fallback)
	if err != nil {
		return nil, false, err
	}
	if values = append(values, literals(checks)...); len(values) == 0 {
		values, err = g.table.SampleValues(ctx, g.db, column.Name)
		values = append(values, literals(fallback)...)
	} else {
		closed = true
	}
	slices.Sort(values)
	return slices.Compact(values), closed, unlessForbidden(err)
}

var literal = regexp.MustCompile(`'((?:[^']|'')*)'`)

func literals(sql string) (texts []string) {
	for _, match := range literal.FindAllStringSubmatch(sql, -1) {
		texts = append(texts, strings.ReplaceAll(match[1], "''", "'"))
	}
	return texts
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
