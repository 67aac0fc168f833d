package ledger

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/verdicts"
	"github.com/idemesh/idemesh/internal/keytable"
)

// The tables in which migrate leaves what formats 1 and 2 stored: the table's rows at the cut-over, and the versions beside them.
const (
	earlierShown  = "idemesh.earlier_shown"
	earlierHidden = "idemesh.earlier_hidden"
)

// importEarlier moves those rows into the ledger. It comes before all else, so the ledger has none of their keys.
func (w *Writer) importEarlier(ctx context.Context) error {
	rows, _ := w.conn.Query(ctx, "SELECT name FROM unnest($1::text[]) name WHERE to_regclass(name) IS NOT NULL", []string{earlierShown, earlierHidden})
	tables, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil || len(tables) == 0 {
		return err
	}
	w.options.Logger.Info("moving what the earlier release stored into the ledger")
	for _, name := range tables {
		// Their table may have been removed since.
		for after := int64(0); after >= 0 && w.tableOf("") != nil; {
			if after, err = w.newStep().importKeys(ctx, tables, name, after); err != nil {
				return fmt.Errorf("move %s into the ledger: %w", name, err)
			}
		}
	}
	_, err = w.conn.Exec(ctx, "SELECT idemesh.drop_earlier()")
	return err
}

// importKeys moves the keys of one table's rows after an id, from all the tables. It returns the last such id, or -1 at the end.
func (s *step) importKeys(ctx context.Context, tables []string, from string, after int64) (int64, error) {
	var keys []keytable.Key
	var parts []string
	listed := map[keytable.Key]bool{}
	rows, _ := s.conn.Query(ctx, fmt.Sprintf(`SELECT id, key_parts FROM (
		SELECT id, key_parts, sum(size) OVER (ORDER BY id) - size AS before
		FROM (SELECT id, key_parts, coalesce(octet_length(image), 0) AS size FROM %s WHERE id > $1 ORDER BY id LIMIT %d) first) sized
		WHERE before < %d ORDER BY id`, from, batchKeys, batchBytes), db.ExactKeys, after)
	_, err := pgx.ForEachRow(rows, []any{&after, &parts}, func() error {
		if key := keytable.NewKey(parts...); !listed[key] {
			keys, listed[key] = append(keys, key), true
		}
		return nil
	})
	if err != nil || len(keys) == 0 {
		return -1, err
	}
	var opening pgx.Batch
	queueBegin(&opening)
	if _, err := s.loadAfter(ctx, &opening, keys, len(keys)); err != nil {
		return 0, err
	}
	literals := make([]string, len(keys))
	for i, key := range keys {
		literals[i] = key.Literal()
	}
	for _, name := range tables {
		if err := s.takeEarlier(ctx, name, literals); err != nil {
			return 0, err
		}
	}
	if err := s.importDoubts(ctx, literals); err != nil {
		return 0, err
	}
	for _, r := range s.order {
		r.gained = true
		if err := s.judge(ctx, r); err != nil {
			return 0, err
		}
	}
	return after, s.commit(ctx)
}

// takeEarlier deletes some keys' rows from one of the tables, and adds them to the entries.
func (s *step) takeEarlier(ctx context.Context, from string, literals []string) error {
	order := "id"
	if from == earlierShown {
		order = "NOT copied, id"
	}
	var parts, names []string
	var v crdt.Version
	var flags int
	var image *string
	rows, _ := s.conn.Query(ctx, fmt.Sprintf(`WITH taken AS (
			DELETE FROM %s WHERE id = ANY (ARRAY(SELECT e.id FROM unnest($1::text[]) k, LATERAL (SELECT id FROM %[1]s WHERE key_parts = k::text[] OFFSET 0) e)) RETURNING *)
		SELECT key_parts, coalesce(origin, ''), coalesce(born, 0), coalesce(stamp, 0), coalesce(edit, 0), coalesce(editor, ''),
		       coalesce(expiry, 0), coalesce(floor, 0), coalesce(flags, 0), columns, image FROM taken ORDER BY %s`, from, order), db.ExactKeys, literals)
	_, err := pgx.ForEachRow(rows, []any{&parts, &v.Origin, &v.Born, &v.Stamp, &v.Edit, &v.Editor, &v.Expiry, &v.Floor, &flags, &names, &image}, func() error {
		r := s.records[keytable.NewKey(parts...)]
		if from == earlierShown {
			r.Versions, r.Table = nil, crdt.Table{}
		}
		if image == nil {
			return nil
		}
		known := &crdt.Known{Version: withFlags(v, flags)}
		stored, extra, err := r.table.earlierRow(names, *image)
		if err != nil {
			return fmt.Errorf("key %s: %w", r.Key, err)
		}
		known.Row, r.Versions = withExtra(stored, extra), append(r.Versions, known)
		if from == earlierShown {
			r.Table = crdt.Table{State: crdt.Showing, Shown: known, Stored: stored, Tx: crdt.Tx{Commit: s.at.Commit, Time: s.at.Clock}}
			if !r.table.rules.SameRow(known.Row, stored) {
				r.Table.State = crdt.Outdated
			}
		}
		return nil
	})
	return err
}

// importDoubts finds the runs whose items the trigger went by.
func (s *step) importDoubts(ctx context.Context, literals []string) error {
	var id string
	var parts []string
	rows, _ := s.conn.Query(ctx, `SELECT c.id, c.key_parts FROM unnest($1::text[]) k, LATERAL (SELECT * FROM idemesh.compensations WHERE key_parts = k::text[] OFFSET 0) c
		WHERE c.reason = $2 ORDER BY c.created_at`, db.ExactKeys, literals, string(crdt.LeaseExpired))
	_, err := pgx.ForEachRow(rows, []any{&id, &parts}, func() error {
		r := s.records[keytable.NewKey(parts...)]
		for _, v := range r.Versions {
			for _, item := range []crdt.ItemID{{Loser: v.ID()}, {Loser: v.ID(), Second: crdt.AfterRecovery}} {
				if verdicts.ID(r.Key, item) == id {
					r.Doubt(item)
				}
			}
		}
		return nil
	})
	return err
}

func withFlags(v crdt.Version, flags int) crdt.Version {
	v.State = crdt.State(flags & 3)
	for i, flag := range []*bool{&v.Deleted, &v.TakenOver, &v.Adopted, &v.FinishedElsewhere, &v.Format2, &v.Relocked} {
		*flag = flags&(4<<i) != 0
	}
	return v
}

// earlierRow also returns the values of idemesh_extra: those of columns that a peer had and the table lacked.
func (t *table) earlierRow(names []string, image string) (row crdt.Row, extra map[string]*string, err error) {
	values, err := parseImage([]byte(image))
	if err != nil {
		return row, nil, err
	}
	if len(values) != len(names) {
		return row, nil, errors.New("a stored row does not fit its columns")
	}
	if at := slices.Index(names, "idemesh_extra"); at >= 0 && values[at] != nil {
		err = json.Unmarshal(values[at], &extra)
	}
	return t.layoutOf(names).row(values), extra, err
}

func withExtra(row crdt.Row, extra map[string]*string) crdt.Row {
	for _, column := range slices.Sorted(maps.Keys(extra)) {
		var value []byte
		if text := extra[column]; text != nil {
			value = []byte(*text)
		}
		row = row.Set(column, value)
	}
	return row
}
