package ledger

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// writeRows writes some keys' rows. If Postgres refuses, it halves them until the row at fault is alone.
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
	refusal, err := s.attempt(ctx, func() error {
		held, err := s.lockRows(ctx, t, writes)
		if err != nil {
			return err
		}
		return s.sendRows(ctx, t, held)
	})
	if err != nil || refusal == nil {
		return err
	}
	for _, m := range writes {
		m.written, m.stored, m.refusal = false, crdt.Row{}, nil
	}
	if len(writes) == 1 {
		if writes[0].refusal = refusal; lacksPartition(refusal) {
			s.noPartition[t.partitionOf(writes[0].Key)] = refusal
		}
		return nil
	}
	if err := s.writeRows(ctx, t, writes[:len(writes)/2]); err != nil {
		return err
	}
	return s.writeRows(ctx, t, writes[len(writes)/2:])
}

// lockRows returns the writes whose rows hold what the ledger expects. Where it expects none, the insert will tell.
func (s *step) lockRows(ctx context.Context, t *followed, writes []*merging) ([]*merging, error) {
	var keys []keytable.Key
	for _, m := range writes {
		if m.Current().State != crdt.NoRow {
			keys = append(keys, m.Key)
		}
	}
	var locked look
	if len(keys) > 0 {
		if err := s.readRows(ctx, t, &locked, false, t.byKeysSQL("FOR NO KEY UPDATE SKIP LOCKED"), t.keyColumns(keys)...); err != nil {
			return nil, err
		}
	}
	var held []*merging
	for _, m := range writes {
		if row := locked.rows[m.Key]; t.rules.Holds(m.Entry, row) {
			m.stored, held = row, append(held, m)
		}
	}
	return held, nil
}

func (s *step) sendRows(ctx context.Context, t *followed, writes []*merging) error {
	if len(writes) == 0 {
		return nil
	}
	// Removals go first, since they may free a value in a second unique index.
	removes := func(m *merging) bool { return m.plan.Shown == nil }
	writes = slices.Concat(slices.DeleteFunc(slices.Clone(writes), func(m *merging) bool { return !removes(m) }), slices.DeleteFunc(writes, removes))
	var batch pgconn.Batch
	for _, m := range writes {
		sql, args := t.writeSQL(m.Key, m.Current().Shown, m.plan.Shown)
		batch.ExecParams(sql+" RETURNING *", args, nil, nil, nil)
	}
	results := s.conn.PgConn().ExecBatch(ctx, &batch)
	var l layout
	for i := 0; results.NextResult(); i++ {
		result := results.ResultReader()
		for m := writes[i]; result.NextRow(); {
			if l.columns == nil {
				l = t.layoutOfResult(result.FieldDescriptions())
			}
			m.written, m.stored = true, l.row(result.Values())
		}
		_, _ = result.Close() // results keeps the error.
	}
	// Only a trigger skips the write of a row that is locked. Some do so for an update that changes nothing.
	for _, m := range writes {
		if !m.written && m.stored.Columns != nil {
			if m.written = !removes(m) && t.rules.SameRow(m.plan.Shown.Row, m.stored); !m.written {
				m.refusal = errSkipped
			}
		}
	}
	return results.Close()
}

var errSkipped = errors.New("a trigger has skipped the write")

// statement collects the values of one statement, as text of whatever type Postgres wants there.
type statement struct{ args [][]byte }

func (s *statement) value(text []byte) string {
	s.args = append(s.args, text)
	return fmt.Sprint("$", len(s.args))
}

// writeSQL returns the statement that puts one version in the place of another. Either may be nil.
func (t *table) writeSQL(key keytable.Key, old *crdt.Known, next *crdt.Version) (string, [][]byte) {
	var s statement
	if old == nil {
		var names, values []string
		for i, name := range next.Row.Columns {
			if column, found := t.Column(name); found && !column.Generated && (!column.HasDefault || !slices.Contains(t.Mapping.Local, name)) {
				value := s.value(next.Row.Values[i])
				if slices.Contains(t.Mapping.Key, name) {
					// A key that the column would spell otherwise, as a uuid in capitals, is another key's row. NULL has it refused.
					value = fmt.Sprintf("CASE WHEN concat(%s::text::%s) = %[1]s::text THEN %[1]s::text::%[2]s END", value, column.FullType)
				}
				names, values = append(names, name), append(values, value)
			}
		}
		return fmt.Sprintf("INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE VALUES (%s) ON CONFLICT (%s) DO NOTHING",
			t.SQLName, keytable.QuoteAll("", names), strings.Join(values, ", "), keytable.QuoteAll("", t.Mapping.Key)), s.args
	}
	parts := key.PartBytes()
	where := t.KeyEquals("t", func(i int) string { return s.value(parts[i]) })
	if next == nil {
		return fmt.Sprintf("DELETE FROM %s t WHERE %s", t.SQLName, where), s.args
	}
	var sets []string
	for _, column := range t.Columns {
		switch value, brought := next.Row.Get(column.Name); {
		case column.Generated || slices.Contains(t.Mapping.Local, column.Name) || slices.Contains(t.Mapping.Key, column.Name):
		case brought:
			sets = append(sets, keytable.Quote("", column.Name)+" = "+s.value(value))
		case old.ID() != next.ID(): // Another execution keeps no value of the one before.
			sets = append(sets, keytable.Quote("", column.Name)+" = DEFAULT")
		}
	}
	if len(sets) == 0 {
		sets = []string{fmt.Sprintf("%s = %[1]s", keytable.Quote("", t.Mapping.Key[0]))}
	}
	return fmt.Sprintf("UPDATE %s t SET %s WHERE %s", t.SQLName, strings.Join(sets, ", "), where), s.args
}
