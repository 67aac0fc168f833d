package keytable

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
)

// UniqueKey is a unique index on plain columns, over all rows.
type UniqueKey struct {
	Index   string
	Columns []string
	Primary bool
}

// UniqueKeys returns the table's unique keys, the primary one first.
func (t *Table) UniqueKeys(ctx context.Context, db Querier) ([]UniqueKey, error) {
	rows, _ := db.Query(ctx, `
		SELECT c.relname, ARRAY(SELECT a.attname::text FROM unnest(i.indkey) WITH ORDINALITY k (attnum, n)
		                        JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = k.attnum
		                        WHERE k.n <= i.indnkeyatts ORDER BY k.n), i.indisprimary
		FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
		WHERE i.indrelid = $1 AND i.indisunique AND i.indisvalid AND i.indimmediate AND i.indpred IS NULL AND i.indexprs IS NULL
		ORDER BY i.indisprimary DESC, c.relname`, t.OID)
	keys, err := pgx.CollectRows(rows, pgx.RowToStructByPos[UniqueKey])
	if err != nil {
		return nil, fmt.Errorf("read the unique keys of %s: %w", t.SQLName, err)
	}
	return keys, nil
}

// Surrogates returns the columns that identify a row beside the given key.
// Each region makes up its own values for them.
func (t *Table) Surrogates(uniques []UniqueKey, key []string) (surrogates []string) {
	for _, unique := range uniques {
		beside := slices.DeleteFunc(slices.Clone(unique.Columns), func(name string) bool { return slices.Contains(key, name) })
		if len(beside) != 1 || slices.Contains(surrogates, beside[0]) {
			continue
		}
		if column, _ := t.Column(beside[0]); !column.Generated && !column.IsTime() &&
			column.Name != t.Mapping.Created && !slices.Contains(t.SharedColumns(), column.Name) && (unique.Primary || len(unique.Columns) == 1 && column.HasDefault) {
			surrogates = append(surrogates, column.Name)
		}
	}
	return surrogates
}

func (t *Table) findKeyIndex(ctx context.Context, db Querier) error {
	uniques, err := t.UniqueKeys(ctx, db)
	if err != nil {
		return err
	}
	set := func(names []string) []string { return slices.Compact(slices.Sorted(slices.Values(names))) }
	for _, unique := range uniques {
		if slices.Equal(set(unique.Columns), set(t.Mapping.Key)) {
			t.KeyIndex, t.KeyOrder = unique.Index, unique.Columns
			return nil
		}
	}
	if err := t.CheckPartitioning(t.Mapping.Key); err != nil {
		return err
	}
	return fmt.Errorf("%s has no unique key on exactly the columns of table.key; correct table.key, or run: CREATE UNIQUE INDEX CONCURRENTLY ON %s (%s)",
		t.SQLName, t.SQLName, QuoteAll("", t.Mapping.Key))
}

// CheckPartitioning explains why a table that is partitioned by time cannot have a unique index on the key.
func (t *Table) CheckPartitioning(key []string) error {
	for _, name := range t.PartitionKey {
		if column, _ := t.Column(name); column.IsTime() && !slices.Contains(key, name) {
			return fmt.Errorf("%s is partitioned by the time %q, so each of its unique keys must hold that time, and one key can have many rows; "+
				"idemesh needs one row for a key: keep the keys in a table that is not partitioned, or is partitioned by a column of the key", t.SQLName, name)
		}
	}
	return nil
}
