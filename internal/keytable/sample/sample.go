// Package sample reads a bounded share of the application's rows, to learn how
// the table is used and to hold a mapping against that.
package sample

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
)

const (
	// A larger table gives about maxPages of its pages, from all over it: the first ones hold only its oldest rows.
	maxPages = 2000
	maxRows  = 100_000
	// Values are read from at most maxValues rows, and cut at maxValueSize characters.
	maxValues    = 500
	maxValueSize = 128 << 10
	// maxWordSize is more than a state or a digest takes.
	maxWordSize = 200
)

// Many is the number of rows from which a pattern is not put down to chance.
const Many = 20

// Sample is some of a table's rows. Each query reads the same pages.
type Sample struct {
	Table *keytable.Table
	Rows  int
	// Hidden says why the connected role cannot see all rows, if it cannot. The sample is then empty.
	Hidden string
	// From is SQL for the rows, as t.
	From string

	db keytable.Querier
}

// Take chooses the rows.
func Take(ctx context.Context, db keytable.Querier, t *keytable.Table) (*Sample, error) {
	var role string
	var mayRead bool
	var pages int64
	err := db.QueryRow(ctx, `SELECT current_user, has_table_privilege($1::oid, 'SELECT'),
		(SELECT coalesce(sum(pg_relation_size(relid)), pg_relation_size($1::oid)) FROM pg_partition_tree($1::oid::regclass))::bigint / current_setting('block_size')::int`,
		t.OID).Scan(&role, &mayRead, &pages)
	if err != nil {
		return nil, fmt.Errorf("measure %s: %w", t.SQLName, err)
	}
	s := &Sample{Table: t, db: db, From: fmt.Sprintf("(SELECT (NULL::%s).* WHERE false) t", t.SQLName)}
	switch {
	case !mayRead:
		s.Hidden = fmt.Sprintf("role %q may not read the table", role)
	case t.CheckRowSecurity(ctx, db) != nil:
		s.Hidden = fmt.Sprintf("row-level security hides rows from role %q", role)
	default:
		percent := min(100, 100*maxPages/float64(max(pages, 1)))
		s.From = fmt.Sprintf("(SELECT * FROM %s TABLESAMPLE SYSTEM (%g) REPEATABLE (0) LIMIT %d) t", t.SQLName, percent, maxRows)
	}
	if s.Rows, err = s.Count(ctx, "true"); err != nil {
		return nil, err
	}
	return s, nil
}

// Count returns how many rows meet a condition on t.
func (s *Sample) Count(ctx context.Context, condition string) (int, error) {
	n, err := s.Counts(ctx, condition)
	return n[0], err
}

// Counts is Count for several conditions, as of one moment. After an error they are all zero.
func (s *Sample) Counts(ctx context.Context, conditions ...string) ([]int, error) {
	var counts []int
	query := fmt.Sprintf("SELECT ARRAY[count(*) FILTER (WHERE %s)] FROM %s", strings.Join(conditions, "), count(*) FILTER (WHERE "), s.From)
	if err := s.db.QueryRow(ctx, query).Scan(&counts); err != nil {
		return make([]int, len(conditions)), s.failed(err)
	}
	return counts, nil
}

// Values returns a column's values, as a merge reads them, from some of the rows that meet a condition. It leaves out NULL.
func (s *Sample) Values(ctx context.Context, column, condition string) ([]string, error) {
	rows, _ := s.db.Query(ctx, fmt.Sprintf("SELECT left(concat(%s), %d) FROM %s WHERE %[1]s IS DISTINCT FROM NULL AND %[4]s LIMIT %d",
		keytable.Quote("t", column), maxValueSize, s.From, condition, maxValues))
	values, err := pgx.CollectRows(rows, pgx.RowTo[string])
	return values, s.failed(err)
}

// Usage counts the rows that have one value in a column, and those of them with a result or an error.
type Usage struct {
	Value                 string
	Rows, Results, Errors int
}

// Usage returns up to 50 of a column's short values, the commonest first. statusCode is the column of that part, or empty.
func (s *Sample) Usage(ctx context.Context, column, statusCode string) ([]Usage, error) {
	hasError := s.anySet(nullUntilWritten(Matching(s.Table, nil, `^(error|fail)`)))
	if statusCode != "" {
		hasError += " OR " + keytable.Quote("t", statusCode) + "::text ~ '^[45]'"
	}
	rows, _ := s.db.Query(ctx, fmt.Sprintf(`SELECT %s::text, count(*), count(*) FILTER (WHERE %s), count(*) FILTER (WHERE %s)
		FROM %s WHERE pg_column_size(%[1]s) <= %[5]d GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 50`,
		keytable.Quote("t", column), s.HasResultSQL(), hasError, s.From, maxWordSize))
	usage, err := pgx.CollectRows(rows, pgx.RowToStructByPos[Usage])
	return usage, s.failed(err)
}

// HasResultSQL is true for a row t in which one of ResultColumns is set.
func (s *Sample) HasResultSQL() string { return s.anySet(ResultColumns(s.Table)) }

func (s *Sample) anySet(columns []string) string {
	terms := []string{"false"}
	for _, name := range columns {
		terms = append(terms, s.Table.IsSetSQL("t", name))
	}
	return "(" + strings.Join(terms, " OR ") + ")"
}

func (s *Sample) failed(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("read a sample of %s: %w", s.Table.SQLName, err)
}
