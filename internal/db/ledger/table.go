package ledger

import (
	"cmp"
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// window is enough ended executions for any key that people use by hand: see crdt.LedgerRules.
const window = 32

//go:embed catalog.sql
var catalogSQL string

// catalog is what can change under a running capture.
type catalog struct {
	// Source is as in idemesh.tables. It is empty if the publication does not carry all the table's writes.
	Source string
	// Shape is as in idemesh.tables.
	Shape string
	// Identity is the columns of the replica identity, sorted.
	Identity []string
}

func readCatalog(ctx context.Context, conn keytable.Querier, t *table) (catalog, error) {
	rows, _ := conn.Query(ctx, catalogSQL, t.OID, keytable.Publication, t.Mapping.Key, t.identity.TableID)
	return pgx.CollectOneRow(rows, pgx.RowToStructByPos[catalog])
}

// table is the application's table while its shape stays as it is.
type table struct {
	*keytable.Table
	identity keytable.Identity
	rules    crdt.LedgerRules
	// names are its columns.
	names []string
	// catalog is known only to the writer.
	catalog
	// surrogate is set if the replica identity lacks a part of the key.
	surrogate bool
}

// tag changes with the table's columns and its mapping.
func (t *table) tag() string { return t.Signature + t.identity.MappingVersion }

// tagSQL is the tag that the table has now.
func (t *table) tagSQL() string {
	return keytable.SignatureSQL(t.OID) + " || " + t.identity.MappingVersionSQL()
}

// ErrNoTable means that this region has not adopted a table, or has removed it. No row can have a key of it.
var ErrNoTable = fmt.Errorf("%w: this region has no such table", keytable.ErrBadKey)

// readIdentities makes sure that the database is the named region's.
func readIdentities(ctx context.Context, conn keytable.Querier, region string) (keytable.Identities, error) {
	all, err := keytable.ReadIdentities(ctx, conn)
	switch {
	case err != nil:
		return nil, err
	case all[0].Region != region:
		return nil, fmt.Errorf("the database given for region %q belongs to region %q; give each region its own database in regions.%[1]s.database", region, all[0].Region)
	case all[0].Format < keytable.Format:
		return nil, keytable.ErrNotMigrated
	}
	return all, nil
}

// describe reads a table as the database has mapped it.
func describe(ctx context.Context, conn keytable.Querier, region, label string, lease time.Duration) (*table, error) {
	all, err := readIdentities(ctx, conn, region)
	if err != nil {
		return nil, err
	}
	identity, adopted := all.Of(label)
	if !adopted {
		return nil, fmt.Errorf("%w: %.50q", ErrNoTable, label)
	}
	t := &table{identity: identity}
	if t.Table, err = keytable.Inspect(ctx, conn, identity.Mapping); err != nil {
		return nil, fmt.Errorf("%w; if the table was altered, correct the configuration and run `idemesh migrate` in %s", identity.Mapping.Blame(err), region)
	}
	err = conn.QueryRow(ctx, "SELECT coalesce(renames, '{}') FROM idemesh.columns_now($1, $2)", label, t.OID).Scan(&t.Renames)
	if err != nil {
		return nil, fmt.Errorf("look for renamed columns: %w", err)
	}
	zone, err := t.Zone()
	if err != nil {
		return nil, err
	}
	for _, column := range t.Columns {
		t.names = append(t.names, column.Name)
	}
	m := t.Mapping
	t.rules = crdt.LedgerRules{
		Rules: crdt.Rules{
			Region: region, Lease: lease.Microseconds(), Local: m.Local, Read: t.Outcome, NeedsEffect: m.Effect != "", NoStatus: m.StatusCode == "",
			Upgraded: t.identity.Upgraded, Mapping: crdt.Mapping{Stateless: !m.State.Mapped(), Changed: t.identity.History.Changed, IsResult: t.IsCompleted},
		},
		Facts:        func(row crdt.Row) crdt.Facts { return t.Facts(row, zone) },
		ExpiryColumn: cmp.Or(m.Expires, m.Created),
		DoubtColumns: []string{keytable.DoubtColumn, keytable.IfLostColumn},
		Window:       window,
		Mapped:       t.SharedColumns(),
		Adopted:      t.identity.Adopted,
		Remapped:     t.identity.History.Changed != 0,
	}
	if m.TTL != keytable.Forever {
		t.rules.TTL = m.TTL.Microseconds()
	}
	return t, nil
}

// inspect is describe for the writer.
func inspect(ctx context.Context, conn *pgx.Conn, options Options, label string) (*table, error) {
	for {
		t, err := describe(ctx, conn, options.Region, label, options.Lease)
		if err != nil {
			return nil, err
		}
		if t.catalog, err = readCatalog(ctx, conn, t); err != nil {
			return nil, err
		}
		if t.Source == "" {
			return nil, fmt.Errorf("publication %s does not carry every write to %s; run `idemesh migrate`", keytable.Publication, t.SQLName)
		}
		t.surrogate = slices.ContainsFunc(t.Mapping.Key, func(name string) bool { return !slices.Contains(t.Identity, name) })
		// The table may have changed between the queries.
		var tag string
		err = conn.QueryRow(ctx, "SELECT coalesce("+t.tagSQL()+", ''), (SELECT coalesce(max(skew), 0) FROM idemesh.peers)").Scan(&tag, &t.rules.Skew)
		if err != nil || tag == t.tag() {
			return t, err
		}
	}
}

// decode reads a stored entry, with the names that its rows' columns have now.
func (t *table) decode(key keytable.Key, data []byte) (*crdt.Entry, error) {
	e, err := decodeEntry(key, data)
	if err != nil || len(t.Renames) == 0 {
		return e, err
	}
	for _, v := range e.Versions {
		v.Row = t.Translate(v.Row, nil)
	}
	translate := func(held *crdt.Table) {
		if held.Shown != nil {
			held.Shown.Row, held.Stored = t.Translate(held.Shown.Row, nil), t.Translate(held.Stored, nil)
		}
	}
	translate(&e.Table)
	for i := range e.Ahead {
		translate(&e.Ahead[i])
	}
	return e, nil
}

// Translate gives the rows of some versions the names that their columns have in the table: see [keytable.Table.Translate].
func Translate(t *keytable.Table, versions []crdt.Version, peer keytable.Renames) {
	for i := range versions {
		versions[i].Row = t.Translate(versions[i].Row, peer)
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
	size := 0
	for _, value := range tuple {
		size += len(value)
	}
	data := make([]byte, 0, size)
	for i, at := range l.from {
		if tuple[at] != nil {
			data = append(data, tuple[at]...)
			row.Values[i] = slices.Clip(data[len(data)-len(tuple[at]):])
		}
	}
	return row
}
