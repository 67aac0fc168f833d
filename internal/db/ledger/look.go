package ledger

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// look is some rows of the table, under one snapshot.
type look struct {
	// keys are in the order of the query. rows has none for a key that the table lacks.
	keys []keytable.Key
	rows map[keytable.Key]crdt.Row
	// full is set if the query had more rows than fit in a batch.
	full bool
	// The snapshot saw no transaction that is in running, or from next on.
	running []int64
	next    int64
}

// errHidden marks a look that could not be trusted to show every row.
var errHidden = errors.New("the table cannot be compared with the ledger")

// lookUp reads the rows of some keys. It waits for a lock on the table no longer than patience, unless that is 0.
func (w *Writer) lookUp(ctx context.Context, t *followed, keys []keytable.Key, patience time.Duration) (*look, error) {
	find := func(keys []keytable.Key) (*look, error) {
		return w.query(ctx, t, patience, false, t.byKeysSQL(""), t.keyColumns(keys)...)
	}
	seen, err := find(keys)
	if isBadValue(err) {
		var possible []keytable.Key
		if possible, err = possibleKeys(keys, find); err == nil {
			seen, err = find(possible)
		}
	}
	if err == nil {
		seen.keys = keys
	}
	return seen, err
}

// possibleKeys leaves out the keys that the table's types or encoding cannot hold, and that therefore
// have no row. They come from a peer, or from before a migration.
func possibleKeys(keys []keytable.Key, find func([]keytable.Key) (*look, error)) ([]keytable.Key, error) {
	if _, err := find(keys); !isBadValue(err) {
		return keys, err
	}
	if len(keys) == 1 {
		return nil, nil
	}
	first, err := possibleKeys(keys[:len(keys)/2], find)
	if err != nil {
		return nil, err
	}
	second, err := possibleKeys(keys[len(keys)/2:], find)
	return slices.Concat(first, second), err
}

func isBadValue(err error) bool {
	code := keytable.SQLState(err)
	return pgerrcode.IsDataException(code) || code == pgerrcode.CheckViolation // That of a domain.
}

// lookAfter reads the rows that follow a key, or the first ones if that is nil.
func (w *Writer) lookAfter(ctx context.Context, t *followed, after []byte, limit int, patience time.Duration) (*look, error) {
	sql, args := t.afterSQL(after, limit)
	return w.query(ctx, t, patience, true, sql, args...)
}

func (t *table) afterSQL(after []byte, limit int) (sql string, args []any) {
	order := keytable.QuoteAll("", t.KeyOrder)
	var where string
	if after != nil {
		parts, placeholders := keytable.Key(after).Parts(), make([]string, len(t.KeyOrder))
		for i, name := range t.KeyOrder {
			column, _ := t.Column(name)
			args, placeholders[i] = append(args, parts[slices.Index(t.Mapping.Key, name)]), fmt.Sprintf("$%d::text::%s", i+1, column.Type)
		}
		where = fmt.Sprintf("WHERE (%s) > (%s)", order, strings.Join(placeholders, ", "))
	}
	return fmt.Sprintf("SELECT * FROM %s %s ORDER BY %s LIMIT %d", t.SQLName, where, order, limit), args
}

// byKeysSQL selects the rows of keyColumns, each by one index probe.
func (t *table) byKeysSQL(locking string) string {
	arrays, names := make([]string, len(t.Mapping.Key)), make([]string, len(t.Mapping.Key))
	for i := range arrays {
		arrays[i], names[i] = fmt.Sprintf("$%d::text[]", i+1), fmt.Sprint("part", i)
	}
	return fmt.Sprintf("SELECT found.* FROM unnest(%s) k (%s), LATERAL (SELECT * FROM %s t WHERE %s OFFSET 0 %s) found",
		strings.Join(arrays, ", "), strings.Join(names, ", "), t.SQLName, t.KeyEquals("t", func(i int) string { return "k." + names[i] }), locking)
}

// keyColumns returns one array for each column of the key.
func (t *table) keyColumns(keys []keytable.Key) []any {
	columns := make([][]string, len(t.Mapping.Key))
	for _, key := range keys {
		for i, part := range key.Parts() {
			columns[i] = append(columns[i], part)
		}
	}
	args := make([]any, len(columns))
	for i, column := range columns {
		args[i] = column
	}
	return args
}

// query runs in a transaction of its own. It locks the table first, since a rewrite shows no rows to an older snapshot.
func (w *Writer) query(ctx context.Context, t *followed, patience time.Duration, bounded bool, sql string, args ...any) (*look, error) {
	seen := &look{}
	begin := fmt.Sprintf("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL lock_timeout = %d; LOCK %s IN ACCESS SHARE MODE", patience.Milliseconds(), t.SQLName)
	_, err := w.conn.Exec(ctx, begin)
	guarded := *t.Table
	if err == nil {
		err = w.conn.QueryRow(ctx, `SELECT ARRAY(SELECT x::text::bigint FROM pg_snapshot_xip(s) x), pg_snapshot_xmax(s)::text::bigint, row_security_active($1::oid)
			FROM pg_current_snapshot() s`, t.OID).Scan(&seen.running, &seen.next, &guarded.RowSecurity)
	}
	if err == nil {
		if err = guarded.CheckRowSecurity(ctx, w.conn); err != nil {
			err = fmt.Errorf("%w: %w", errHidden, err)
		}
	}
	if err == nil {
		err = w.readRows(ctx, t, seen, bounded, sql, args...)
	}
	if _, failure := w.conn.Exec(ctx, "ROLLBACK"); failure != nil {
		return nil, errors.Join(err, failure)
	}
	return seen, err
}

// readRows adds a query's rows to a look. If bounded, it drops those that do not fit in a batch.
func (w *Writer) readRows(ctx context.Context, t *followed, seen *look, bounded bool, sql string, args ...any) error {
	// Not prepared, since the table's columns may change at any time.
	rows, _ := w.conn.Query(ctx, sql, append([]any{pgx.QueryExecModeExec}, args...)...)
	defer rows.Close()
	var l layout
	seen.rows = map[keytable.Key]crdt.Row{}
	for size := 0; rows.Next(); {
		if seen.full = bounded && size >= batchBytes; seen.full {
			break
		}
		if l.columns == nil {
			l = t.layoutOfResult(rows.FieldDescriptions())
		}
		row := l.row(rows.RawValues())
		key, err := t.KeyOf(row)
		if err != nil {
			return err
		}
		seen.keys, seen.rows[key], size = append(seen.keys, key), row, size+row.Size()
	}
	rows.Close()
	return rows.Err()
}
