package merge

import (
	"context"
	"slices"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// recordReplay stores a crdt.NewReplay that was made for time zero, at the database's time.
const recordReplay = `WITH recorded AS (
		INSERT INTO idemesh.executions (key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, columns, image)
		SELECT $1::text[], $2, $3::bigint, $3::bigint, now, $4, now + $5::bigint, 0, $6::smallint, $7::text[], $8 FROM (SELECT ` + keytable.NowSQL + `) clock (now))
	INSERT INTO idemesh.revisits (key_parts, due) VALUES ($1::text[], 0)`

// RecordReplay tells every region that a client is given the stored answer of a result that answered picks.
// That is the table's row, unless a merge has just hidden it.
func (s *Store) RecordReplay(ctx context.Context, key keytable.Key, answered func(*crdt.Version) bool) error {
	records, err := s.Fetch(ctx, key)
	if err != nil || len(records) == 0 || records[0].Shown == nil {
		return err
	}
	versions := append([]crdt.Version{*records[0].Shown}, records[0].Hidden...)
	at := slices.IndexFunc(versions, func(v crdt.Version) bool { return v.State == crdt.Completed && answered(&v) })
	if at < 0 || versions[at].Adopted { // A duplicate of a row from before adoption is held anyway.
		return nil
	}
	v := crdt.NewReplay(versions[at].ID(), s.region, 0, keyRow(s.Table(), key))
	_, err = s.pool.Exec(ctx, recordReplay, key.Parts(), v.Origin, v.Born, v.Editor, v.Expiry, keytable.Flags(&v), v.Row.Columns, string(keytable.Image(v.Row)))
	return err
}

// keyRow is a row that has only the key's columns.
func keyRow(t *keytable.Table, key keytable.Key) crdt.Row {
	row, parts := crdt.Row{Columns: slices.Sorted(slices.Values(t.Mapping.Key))}, key.Parts()
	for _, column := range row.Columns {
		row.Values = append(row.Values, []byte(parts[slices.Index(t.Mapping.Key, column)]))
	}
	return row
}
