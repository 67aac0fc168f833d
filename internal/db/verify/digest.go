package verify

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
)

// digest sums the hashes of a set of versions, so their order does not matter.
type digest struct {
	count int64
	sum   string
}

// rangeDigest is the digest of a range of keys, and their size.
type rangeDigest struct {
	digest
	// keyBytes depends on the database's encoding, so it may differ between equal ranges.
	keyBytes int64
}

// digester hashes one side's unexpired versions, shown and hidden.
type digester struct {
	Side
	table *keytable.Table
	// columns are those that both sides have and replicate.
	columns []string
	editors []string
	utf8    bool
}

func newDigesters(ctx context.Context, a, b Side, editors []string) (pair [2]*digester, err error) {
	for i, side := range []Side{a, b} {
		// SQL_ASCII keeps the bytes that it was sent, so it has nothing to convert.
		encoding := side.Conn.PgConn().ParameterStatus("server_encoding")
		d := &digester{Side: side, editors: editors, utf8: encoding == "UTF8" || encoding == "SQL_ASCII"}
		if d.table, err = keytable.Inspect(ctx, side.Conn, side.Reader.Identity().Mapping); err != nil {
			return pair, err
		}
		pair[i] = d
	}
	for _, column := range pair[0].table.Columns {
		if pair[0].replicates(column.Name) && pair[1].replicates(column.Name) {
			pair[0].columns = append(pair[0].columns, column.Name)
		}
	}
	pair[1].columns = pair[0].columns
	return pair, nil
}

func (d *digester) replicates(name string) bool {
	column, found := d.table.Column(name)
	return found && !column.Generated && !slices.Contains(d.table.Mapping.Local, name)
}

// hash is the one that hash indexes store, so it is the same in every Postgres version.
func (d *digester) hash(value string) string {
	if !d.utf8 {
		value = "convert_from(convert_to(" + value + ", 'UTF8'), getdatabaseencoding())"
	}
	return "hashtextextended(" + value + ` COLLATE "C", 0)`
}

// versions is a query for the key_parts and the hash of each version that
// expires after $1. The two conditions select rows of the table and hidden ones.
func (d *digester) versions(shown, hidden string) string {
	branch := func(stamps []string, key, content, from, condition string) string {
		// Where a copy from before adoption was found is no part of it.
		identity := fmt.Sprintf("CASE WHEN %s & %d = 0 THEN %s || ' ' || %s END",
			stamps[keytable.FlagsAt], keytable.FlagAdopted, stamps[keytable.OriginAt], stamps[keytable.BornAt])
		if len(d.editors) > 0 {
			condition += " AND " + stamps[keytable.EditorAt] + " = ANY (" + keytable.Literal(keytable.NewKey(d.editors...).Literal()) + "::text[])"
		}
		return fmt.Sprintf(`SELECT %s COLLATE "C" AS key_parts, %s AS hash FROM %s WHERE %s > $1 AND %s`, key,
			d.hash("ROW("+identity+", "+strings.Join(stamps[keytable.StampAt:], ", ")+", "+content+")::text"), from, stamps[keytable.ExpiryAt], condition)
	}
	if len(d.editors) == 0 {
		// Each region forgets these in its own time. One that has missed such a deletion still differs, by its row.
		hidden += fmt.Sprintf(" AND NOT (e.expiry = %d AND e.flags & %d <> 0) AND e.flags & %d = 0", crdt.Never, keytable.FlagDeleted, keytable.FlagReplay)
	}
	return branch(d.table.StampsSQL("t", d.Reader.Identity()), d.table.KeyParts("t"), keytable.QuoteAll("t", d.columns), d.table.SQLName+" t", shown) +
		" UNION ALL " +
		branch(strings.Fields("e.origin e.born e.stamp e.edit e.editor e.expiry e.floor e.flags"), "e.key_parts", "e.key_parts", "idemesh.executions e", hidden)
}

func (d *digester) rangeOf(ranges int) string {
	return fmt.Sprintf("(%s & %d)::int", d.hash("key_parts::text"), ranges-1)
}

// byRange digests the table in one pass. A range is one of key hashes, since
// regions may sort keys differently.
func (d *digester) byRange(ctx context.Context, now int64, ranges int) (map[int]rangeDigest, error) {
	digests := map[int]rangeDigest{}
	var at int
	var sum rangeDigest
	rows, _ := d.Conn.Query(ctx, "SELECT "+d.rangeOf(ranges)+", count(*), sum(hash)::text, sum(pg_column_size(key_parts)) FROM ("+
		d.versions("true", "true")+") v GROUP BY 1", pgx.QueryExecModeExec, now)
	_, err := pgx.ForEachRow(rows, []any{&at, &sum.count, &sum.sum, &sum.keyBytes}, func() error {
		digests[at] = sum
		return nil
	})
	return digests, err
}

// inRanges digests each key of some ranges.
func (d *digester) inRanges(ctx context.Context, now int64, ranges int, wanted []int) (map[keytable.Key]digest, error) {
	return d.byKey(ctx, "("+d.versions("true", "true")+") v WHERE "+d.rangeOf(ranges)+" = ANY ($2::int[])", now, wanted)
}

// ofKeys digests some keys.
func (d *digester) ofKeys(ctx context.Context, now int64, keys []keytable.Key) (map[keytable.Key]digest, error) {
	from := "unnest($2::text[]) k, LATERAL (" + d.versions(d.table.KeyMatch("t", "k::text[]"), "e.key_parts = k::text[]") + " OFFSET 0) v"
	digests := map[keytable.Key]digest{}
	return digests, d.inPortions(ctx, keys, func(literals []string) error {
		some, err := d.byKey(ctx, from, now, literals)
		maps.Copy(digests, some)
		return err
	})
}

func (d *digester) byKey(ctx context.Context, from string, now int64, selection any) (map[keytable.Key]digest, error) {
	digests := map[keytable.Key]digest{}
	var parts []string
	var sum digest
	rows, _ := d.Conn.Query(ctx, "SELECT key_parts, count(*), sum(hash)::text FROM "+from+" GROUP BY 1", db.ExactKeys, now, selection)
	_, err := pgx.ForEachRow(rows, []any{&parts, &sum.count, &sum.sum}, func() error {
		digests[keytable.NewKey(parts...)] = sum
		return nil
	})
	return digests, err
}

// awaitingHandler returns the keys whose merge waits for a handler that is running here.
// Such a key is merged again from time to time, so its revisit may have just come due.
func (d *digester) awaitingHandler(ctx context.Context, keys []keytable.Key) (waiting []keytable.Key, err error) {
	query := fmt.Sprintf(`
		SELECT r.key_parts FROM unnest($1::text[]) k JOIN idemesh.revisits r ON r.key_parts = k::text[]
		WHERE r.error IS NULL AND r.due > %s - %d AND EXISTS (
			SELECT FROM %s t WHERE %s AND t.idemesh_origin = $2 AND t.idemesh_flags & %d = 0)`,
		keytable.NowSQL, 2*maxInFlight.Microseconds(), d.table.SQLName, d.table.KeyMatch("t", "r.key_parts"), keytable.FlagState)
	err = d.inPortions(ctx, keys, func(literals []string) error {
		rows, _ := d.Conn.Query(ctx, query, db.ExactKeys, literals, d.Reader.Identity().Region)
		some, err := merge.CollectKeys(rows)
		waiting = append(waiting, some...)
		return err
	})
	return waiting, err
}

// inPortions asks about the keys that the side can hold, some at a time, because sending a query copies its keys several times.
func (d *digester) inPortions(ctx context.Context, keys []keytable.Key, ask func(literals []string) error) error {
	keys, err := d.holdable(ctx, keys)
	if err != nil {
		return err
	}
	for some := range slices.Chunk(keys, merge.KeysPerRead) {
		literals := make([]string, len(some))
		for i, key := range some {
			literals[i] = key.Literal()
		}
		if err := ask(literals); err != nil {
			return err
		}
	}
	return nil
}
