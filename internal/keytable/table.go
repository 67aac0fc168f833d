package keytable

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
)

//go:embed describe.sql
var describeTemplate string

var describeSQL = strings.Replace(describeTemplate, "{signature}", signatureOf("c.oid"), 1)

// ErrMissing means that the mapped table does not exist.
var ErrMissing = errors.New("no such table")

// Querier is a connection, a pool or a transaction.
type Querier interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}

// Table is the application's table as one database has it. It never changes;
// inspect again after the table does.
type Table struct {
	// Mapping has its defaults resolved: an empty column name means there is none.
	Mapping Mapping
	OID     uint32
	// Schema and Name are as the catalog spells them.
	Schema, Name string
	// SQLName is qualified and quoted.
	SQLName     string
	Partitioned bool
	// PartitionKey is the columns by which it is partitioned, at any level.
	PartitionKey []string
	// RowSecurity reports whether policies apply to the role that inspected the table.
	RowSecurity bool
	// Columns are the application's, sorted by name.
	Columns []Column
	// Stamped reports whether it still has the StampColumns.
	Stamped bool
	// UniqueKeys has the primary key first.
	UniqueKeys []UniqueKey
	// KeyIndex is the unique index on the key, and KeyOrder its columns.
	KeyIndex string
	KeyOrder []string
	// Signature is the value of SignatureSQL when the table was inspected.
	Signature string
	// Renames are known only to the ledger, which fills them in.
	Renames Renames

	effectColumn string
	effectPath   []string
}

// Column is one of the application's columns.
type Column struct {
	Name string
	// Type has no length limit, not even a domain's, since a cast to one would truncate silently.
	Type string
	// FullType is the type as declared.
	FullType string
	// Base is the catalog's name for the type under any domain, or "enum".
	Base       string
	NotNull    bool
	HasDefault bool
	Generated  bool
	// Serial is set for a column fed by a sequence.
	Serial bool
	// Exact is false if values that print differently can be equal by collation.
	Exact bool
}

// Label is the mapping's.
func (t *Table) Label() string { return t.Mapping.Label() }

// Column looks a column up by name.
func (t *Table) Column(name string) (Column, bool) {
	i, found := slices.BinarySearchFunc(t.Columns, name, func(c Column, name string) int {
		return strings.Compare(c.Name, name)
	})
	if !found {
		return Column{}, false
	}
	return t.Columns[i], true
}

// SignatureSQL is an expression whose value changes when the table's columns do.
func SignatureSQL(oid uint32) string { return signatureOf(fmt.Sprint(oid)) }

func signatureOf(oid string) string {
	return `(SELECT string_agg(attname || ':' || atttypid::text, ',' ORDER BY attnum)
		FROM pg_attribute WHERE attrelid = ` + oid + ` AND attnum > 0 AND NOT attisdropped)`
}

// Inspect reads the table from the catalog and checks the mapping against it.
func Inspect(ctx context.Context, db Querier, m Mapping) (*Table, error) {
	t, err := Describe(ctx, db, m)
	if err != nil {
		return nil, err
	}
	if err := t.resolve(m); err != nil {
		return nil, err
	}
	if err := t.findKeyIndex(); err != nil {
		return nil, err
	}
	return t, nil
}

// Describe reads the table that the mapping names, in one query. The result has no mapping and no key.
func Describe(ctx context.Context, db Querier, m Mapping) (*Table, error) {
	t := &Table{}
	var kind string
	var c Column
	stamps := 0
	rows, _ := db.Query(ctx, describeSQL, m.asInCatalog().Sanitize(), m.SQLName())
	_, err := pgx.ForEachRow(rows, []any{
		&t.OID, &t.Schema, &t.Name, &kind, &t.RowSecurity, &t.Signature, &t.PartitionKey, &t.UniqueKeys,
		&c.Name, &c.Type, &c.FullType, &c.Base, &c.NotNull, &c.HasDefault, &c.Generated, &c.Serial, &c.Exact,
	}, func() error {
		if IsStampColumn(c.Name) {
			stamps++
		} else {
			t.Columns = append(t.Columns, c)
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("look up table %s: %w", m.SQLName(), err)
	}
	if t.OID == 0 {
		return nil, fmt.Errorf("%w: %s; check table.name, which is case-sensitive and may need its schema", ErrMissing, m.SQLName())
	}
	t.SQLName, t.Partitioned, t.Stamped = pgx.Identifier{t.Schema, t.Name}.Sanitize(), kind == "p", stamps == len(StampColumns)
	if kind != "r" && kind != "p" {
		return nil, fmt.Errorf("%s is not a table; set table.name to the table behind it", t.SQLName)
	}
	slices.SortFunc(t.Columns, func(a, b Column) int { return strings.Compare(a.Name, b.Name) })
	return t, nil
}
