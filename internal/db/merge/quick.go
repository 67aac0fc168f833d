package merge

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// mergeQuickly merges uncontested keys in one round trip, and reports whether that was all of them.
// If not, the full merge must follow. To it, the keys that were written here are repeats.
func (s *Store) mergeQuickly(ctx context.Context, conn *pgx.Conn, entries []entry) (done bool, err error) {
	p := &plan{shape: s.shape.Load()}
	if !p.addSteps(s.rules(p.Table), entries) {
		return false, nil
	}
	all := []statement{begin, p.lockTable(), selectAll(asMerge, onIndexes, inTurnWithOthers, lockTimeout, p.undoRewrites)}
	written := make([]int, len(p.rows))
	for i, set := range p.rows {
		all = append(all, statement{sql: p.quickWrite(set), args: set.args(), written: &written[i]})
	}
	if err := pipeline(ctx, conn, true, append(all, commit)...); err != nil {
		if rollBackOn(ctx, conn, &err); conn.IsClosed() {
			return false, err
		}
		return false, nil // The full merge knows what to do about each kind of refusal.
	}
	left := len(entries)
	for i, set := range p.rows {
		if left -= written[i]; set.action == insertRow {
			s.newKeys.Add(float64(written[i]))
		}
	}
	return left == 0, nil
}

// addSteps plans a write for each entry, with its key as its place. It reports whether all are uncontested.
func (p *plan) addSteps(rules crdt.Rules, entries []entry) bool {
	for _, e := range entries {
		step, ok := rules.Uncontested(e.incoming)
		if !ok {
			return false
		}
		action := editRow
		if step.Starts {
			action = insertRow
		}
		set := p.rowSet(action, step.Row.Columns)
		if set.hasExtra {
			return false
		}
		set.add(step.Version, e.key.PartBytes())
	}
	return true
}

// quickWrites keeps the text of a shape's quick writes, which a steady stream needs for every batch.
type quickWrites struct {
	sync.Mutex
	known []quickWrite
}

type quickWrite struct {
	action  rowAction
	columns []string
	sql     string
}

func (s *shape) quickWrite(set *rowSet) string {
	s.quick.Lock()
	defer s.quick.Unlock()
	for _, w := range s.quick.known {
		if w.action == set.action && slices.Equal(w.columns, set.columns) {
			return w.sql
		}
	}
	sql := s.tag + s.writeIfFits(set)
	s.quick.known = append(s.quick.known, quickWrite{set.action, set.columns, sql})
	return sql
}

// writeIfFits is crdt.Step.Fits in SQL, around the write. It also writes nothing if the table has changed.
// Each OFFSET 0 fixes the plan: one index probe for each key.
func (s *shape) writeIfFits(set *rowSet) string {
	parts := s.keyParts()
	stamp := func(at int) string { return fmt.Sprintf("v.c%d::%s", len(parts)+at, keytable.StampColumns[at].Type) }
	names, values, width := set.assignments(len(parts))
	shown := "FROM " + s.SQLName + " t WHERE " + s.KeyEquals("t", func(i int) string { return parts[i] })
	fits := fmt.Sprintf("%s > %s AND NOT EXISTS (SELECT FROM idemesh.executions WHERE key_parts = ARRAY[%s] OFFSET 0)\n\t\tAND %s = %s AND %s = %s",
		stamp(keytable.ExpiryAt), keytable.NowSQL, strings.Join(parts, ", "),
		keytable.SignatureSQL(s.OID), keytable.Literal(s.Signature), keytable.MappingVersionSQL, keytable.Literal(s.identity.MappingVersion))
	if set.action == insertRow {
		return fmt.Sprintf(`INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE SELECT %s FROM %s
		WHERE NOT EXISTS (SELECT %s OFFSET 0) AND %s ON CONFLICT (%s) DO NOTHING`,
			s.SQLName, names, values, unnest(width), shown, fits, keytable.QuoteAll("", s.Mapping.Key))
	}
	follows := fmt.Sprintf("t.idemesh_origin = %s AND t.idemesh_born = %s AND t.idemesh_flags & %d = %d AND t.idemesh_stamp <= %s AND t.idemesh_edit < %s",
		stamp(keytable.OriginAt), stamp(keytable.BornAt), keytable.FlagState|keytable.FlagDeleted|keytable.FlagAdopted, crdt.Pending, stamp(keytable.StampAt), stamp(keytable.EditAt))
	return fmt.Sprintf(`UPDATE %s t SET (%s) = (%s) FROM %s,
		LATERAL (SELECT t.tableoid, t.ctid, t.xmin %s AND %s OFFSET 0) found
		WHERE t.tableoid = found.tableoid AND t.ctid = found.ctid AND t.xmin = found.xmin AND %s`,
		s.SQLName, names, values, unnest(width), shown, follows, fits)
}
