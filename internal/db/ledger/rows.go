package ledger

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// rowsPerInsert is how many new rows share a statement. Postgres takes at most maxValues values in one.
const (
	rowsPerInsert = 50
	maxValues     = 1<<16 - 1
)

// writeRows carries out the plans whose rows are still as the ledger has them.
// If Postgres refuses, it halves them until the row at fault is alone.
func (s *step) writeRows(ctx context.Context, t *followed, writes []*merging) error {
	writes = slices.DeleteFunc(slices.Clone(writes), func(m *merging) bool {
		if len(s.noPartition) > 0 && m.Current().State == crdt.NoRow {
			m.refusal = s.noPartition[t.partitionOf(m.Key)]
		}
		return m.refusal != nil
	})
	if len(writes) == 0 {
		return nil
	}
	sql := &script{Writer: s.Writer}
	signature, refusal := sql.tryRows(ctx, t, writes)
	if !sql.begun || refusal != nil && keytable.SQLState(refusal) == "" && !errors.Is(refusal, errOtherKey) {
		return refusal
	}
	// Postgres also refuses a statement that was prepared before a column changed its length or collation.
	if signature != "" && signature != t.Signature || s.hadPrepared && keytable.SQLState(refusal) == pgerrcode.FeatureNotSupported {
		return errTableChanged
	}
	if refusal == nil {
		return nil
	}
	if _, err := s.conn.Exec(ctx, "ROLLBACK TO attempt; RELEASE attempt"); err != nil {
		return err
	}
	for _, m := range writes {
		m.written, m.stored, m.refusal = false, crdt.Row{}, nil
	}
	switch {
	case signature == "":
		s.lockedOut = refusal
		for _, m := range writes {
			m.refusal = refusal
		}
	case len(writes) == 1:
		writes[0].refusal = refusal
		if lacksPartition(refusal) {
			s.noPartition[t.partitionOf(writes[0].Key)] = refusal
		}
	default:
		if err := s.writeRows(ctx, t, writes[:len(writes)/2]); err != nil {
			return err
		}
		return s.writeRows(ctx, t, writes[len(writes)/2:])
	}
	return nil
}

// tryRows writes rows under a savepoint, which it leaves for the commit to end. It returns the table's signature, if it could lock the table.
func (s *script) tryRows(ctx context.Context, t *followed, writes []*merging) (signature string, err error) {
	s.command("SAVEPOINT attempt", briefLocks, "LOCK "+t.SQLName+" IN ROW EXCLUSIVE MODE")
	s.query(t, "SELECT "+keytable.SignatureSQL(t.OID), nil, func(result *pgconn.ResultReader) {
		for result.NextRow() {
			signature = string(result.Values()[0])
		}
	})
	held, err := s.lockRows(ctx, t, writes)
	if err != nil {
		return signature, err
	}
	strays := s.addWrites(t, held)
	s.command(patientLocks)
	if err := s.run(ctx); err != nil {
		return signature, err
	}
	// Only a trigger skips the write of a row that is locked. Some do so for an update that changes nothing.
	for _, m := range held {
		if !m.written && m.stored.Columns != nil {
			m.written = m.plan.Shown != nil && t.rules.SameRow(m.plan.Shown.Row, m.stored)
			if !m.written {
				m.refusal = errSkipped
			}
		}
	}
	if *strays {
		return signature, errOtherKey
	}
	return signature, nil
}

var (
	errSkipped  = errors.New("a trigger has skipped the write")
	errOtherKey = errors.New("a trigger has changed a new row's key")
)

// lockRows returns the writes whose rows hold what the ledger expects. Where it expects none, the insert will tell.
func (s *script) lockRows(ctx context.Context, t *followed, writes []*merging) ([]*merging, error) {
	var keys []keytable.Key
	for _, m := range writes {
		if m.Current().State != crdt.NoRow {
			keys = append(keys, m.Key)
		}
	}
	if len(keys) == 0 {
		return writes, nil
	}
	var values [][]byte
	for _, column := range t.keyColumns(keys) {
		array, err := s.conn.TypeMap().Encode(pgtype.TextArrayOID, pgtype.TextFormatCode, column, nil)
		if err != nil {
			return nil, err
		}
		values = append(values, array)
	}
	locked := map[keytable.Key]crdt.Row{}
	s.query(t, t.byKeysSQL("FOR NO KEY UPDATE SKIP LOCKED"), values, t.eachRow(func(key keytable.Key, row crdt.Row) { locked[key] = row }))
	if err := s.run(ctx); err != nil {
		return nil, err
	}
	var held []*merging
	for _, m := range writes {
		if row := locked[m.Key]; t.rules.Holds(m.Entry, row) {
			m.stored, held = row, append(held, m)
		}
	}
	return held, nil
}

// eachRow reads a result. A row that lacks a part of its key gets the empty one.
func (t *table) eachRow(take func(keytable.Key, crdt.Row)) func(*pgconn.ResultReader) {
	return func(result *pgconn.ResultReader) {
		l := t.layoutOfResult(result.FieldDescriptions())
		for result.NextRow() {
			row := l.row(result.Values())
			key, _ := t.KeyOf(row)
			take(key, row)
		}
	}
}

// addWrites has each write note the row that the table then stores. strays is set if one of several new rows comes back under another key.
func (s *script) addWrites(t *followed, writes []*merging) (strays *bool) {
	strays = new(bool)
	add := func(some []*merging, sql string, values [][]byte) {
		s.query(t, sql+" RETURNING *", values, t.eachRow(func(key keytable.Key, row crdt.Row) {
			at := slices.IndexFunc(some, func(m *merging) bool { return m.Key == key || len(some) == 1 })
			*strays = *strays || at < 0
			if at >= 0 {
				some[at].written, some[at].stored = true, row
			}
		}))
	}
	// Removals go first, since they may free a value in a second unique index. So may a change.
	var removals, changes, inserts []*merging
	for _, m := range writes {
		switch {
		case m.Current().Shown == nil:
			inserts = append(inserts, m)
		case m.plan.Shown == nil:
			removals = append(removals, m)
		default:
			changes = append(changes, m)
		}
	}
	changes = append(removals, changes...)
	for i, m := range changes {
		sql, values := t.changeSQL(m.Key, m.Current().Shown, m.plan.Shown)
		add(changes[i:i+1], sql, values)
	}
	// Only statements of two sizes are prepared.
	var in insertion
	for len(inserts) > 0 {
		columns := inserts[0].plan.Shown.Row.Columns
		some := inserts[:min(rowsPerInsert, len(inserts))]
		differs := func(m *merging) bool { return !slices.Equal(m.plan.Shown.Row.Columns, columns) }
		if len(some) < rowsPerInsert || len(columns)*rowsPerInsert > maxValues || slices.ContainsFunc(some, differs) {
			some = some[:1]
		}
		if in.rows != len(some) || !slices.Equal(in.columns, columns) {
			in = t.insertionOf(columns, len(some))
		}
		values := make([][]byte, 0, len(some)*len(in.places))
		for _, m := range some {
			for _, place := range in.places {
				values = append(values, m.plan.Shown.Row.Values[place])
			}
		}
		add(some, in.sql, values)
		inserts = inserts[len(some):]
	}
	return strays
}
