package ledger

import (
	"cmp"
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// defaultTable is the ledger's name for the table of the setting `table`.
const defaultTable = "default"

// window is enough ended executions for any key that people use by hand: see crdt.LedgerRules.
const window = 32

//go:embed catalog.sql
var catalogSQL string

// catalog is what can change under a running capture.
type catalog struct {
	// Source is as in idemesh.capture. It is empty if the publication does not carry all the table's writes.
	Source string
	// Shape is as in idemesh.tables.
	Shape string
	// Identity is the columns of the replica identity, sorted.
	Identity []string
}

func readCatalog(ctx context.Context, conn keytable.Querier, t *keytable.Table) (catalog, error) {
	rows, _ := conn.Query(ctx, catalogSQL, t.OID, publication, t.Mapping.Key)
	return pgx.CollectOneRow(rows, pgx.RowToStructByPos[catalog])
}

// table is the application's table while its shape stays as it is.
type table struct {
	*keytable.Table
	catalog
	rules crdt.LedgerRules
	// surrogate is set if the replica identity lacks a part of the key.
	surrogate bool
}

func inspect(ctx context.Context, conn *pgx.Conn, options Options) (*table, error) {
	for {
		inspected, err := keytable.Inspect(ctx, conn, options.Mapping)
		if err != nil {
			return nil, err
		}
		t := &table{Table: inspected}
		if t.catalog, err = readCatalog(ctx, conn, inspected); err != nil {
			return nil, err
		}
		if t.Source == "" {
			return nil, fmt.Errorf("publication %s does not carry every write to %s; run `idemesh migrate`", publication, t.SQLName)
		}
		// The columns may have changed between the two queries.
		var signature string
		if err := conn.QueryRow(ctx, "SELECT "+keytable.SignatureSQL(t.OID)).Scan(&signature); err != nil {
			return nil, err
		}
		if signature == t.Signature {
			t.setRules(options)
			return t, nil
		}
	}
}

func (t *table) setRules(options Options) {
	m := t.Mapping
	t.surrogate = slices.ContainsFunc(m.Key, func(name string) bool { return !slices.Contains(t.Identity, name) })
	t.rules = crdt.LedgerRules{
		Rules: crdt.Rules{
			Region: options.Region, Lease: options.Lease.Microseconds(), Local: m.Local, Read: t.Outcome, NeedsEffect: m.Effect != "", NoStatus: m.StatusCode == "",
		},
		Facts:        func(row crdt.Row) crdt.Facts { return t.Facts(row, options.TimeZone) },
		ExpiryColumn: cmp.Or(m.Expires, m.Created),
		DoubtColumns: []string{keytable.DoubtColumn, keytable.IfLostColumn},
		Window:       window,
	}
	if m.TTL != keytable.Forever {
		t.rules.TTL = m.TTL.Microseconds()
	}
}

// rowID hashes a row's replica identity. It is 0 where the key will do, or the row lacks a part of it.
func (t *table) rowID(row crdt.Row) int64 {
	if !t.surrogate {
		return 0
	}
	var text []byte
	for _, name := range t.Identity {
		value, _ := row.Get(name)
		if value == nil {
			return 0
		}
		text = append(append(text, value...), 0)
	}
	sum := sha256.Sum256(text)
	return int64(binary.BigEndian.Uint64(sum[:]) | 1)
}

// layout turns tuples with one order of columns into rows.
type layout struct {
	columns []string
	// from is each column's position in a tuple.
	from []int
}

// layoutOf leaves out the columns that are not replicated.
func (t *table) layoutOf(names []string) layout {
	var l layout
	for _, name := range slices.Sorted(slices.Values(names)) {
		if column, _ := t.Column(name); !column.Generated && !keytable.IsStampColumn(name) {
			l.columns, l.from = append(l.columns, name), append(l.from, slices.Index(names, name))
		}
	}
	return l
}

func (t *table) layoutOfResult(fields []pgconn.FieldDescription) layout {
	names := make([]string, len(fields))
	for i, field := range fields {
		names[i] = field.Name
	}
	return t.layoutOf(names)
}

// row copies the values that it keeps.
func (l layout) row(tuple [][]byte) crdt.Row {
	row := crdt.Row{Columns: l.columns, Values: make([][]byte, len(l.from))}
	for i, at := range l.from {
		row.Values[i] = slices.Clone(tuple[at])
	}
	return row
}
