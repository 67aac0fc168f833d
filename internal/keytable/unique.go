package keytable

import (
	"fmt"
	"slices"
)

// UniqueKey is a unique index on plain columns, over all rows.
type UniqueKey struct {
	Index   string
	Columns []string
	Primary bool
}

// Surrogates returns the columns that identify a row beside the given key.
// Each region makes up its own values for them.
func (t *Table) Surrogates(key []string) (surrogates []string) {
	for _, unique := range t.UniqueKeys {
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

func (t *Table) findKeyIndex() error {
	set := func(names []string) []string { return slices.Compact(slices.Sorted(slices.Values(names))) }
	for _, unique := range t.UniqueKeys {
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
