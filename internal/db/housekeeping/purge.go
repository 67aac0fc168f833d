package housekeeping

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
)

const (
	// One scan finds up to scanSize rows, which are deleted batchSize to a transaction.
	scanSize  = 50_000
	batchSize = 500
)

// purgeExpired deletes the rows that expired before the horizon. Until a peer's writes
// have arrived up to a row's expiry, that peer may still hold a rival of the row.
func (k *Keeper) purgeExpired(ctx context.Context) error {
	t, pool := k.Store.Table(), k.Store.Pool()
	if t.Mapping.Expires == "" && t.Mapping.TTL == keytable.Forever {
		return nil
	}
	stamps := t.StampsSQL("t", k.Store.Identity())
	expired := stamps[keytable.ExpiryAt] + " < $1::bigint"
	indexed := "true"
	if column, _ := t.Column(t.Mapping.Expires); column.Base == "timestamptz" && (t.Mapping.TTL == 0 || t.Mapping.TTL == keytable.Forever) {
		indexed = keytable.Quote("t", column.Name) + " < to_timestamp($1::bigint / 1e6)"
	}
	// This region's pending rows are lost runs, which go one by one, each after its report.
	plain := fmt.Sprintf("%s AND (%s <> %d OR %s < $1::bigint - %d) AND NOT (%s)",
		expired, t.StateSQL("t"), crdt.Pending, stamps[keytable.EditAt], k.Config.OrphanAge().Microseconds(), k.ownPending())
	scan := fmt.Sprintf("SELECT ctid FROM %s t WHERE %s AND %s", t.SQLName, plain, indexed)
	// Partitions share ctids, hence the condition twice.
	remove := fmt.Sprintf(`DELETE FROM %s t WHERE %s AND (tableoid, ctid) IN (
		SELECT tableoid, ctid FROM %[1]s t WHERE ctid = ANY ($2) AND %[2]s FOR UPDATE SKIP LOCKED) AND ctid = ANY ($2)`, t.SQLName, plain)

	var horizon int64
	if err := pool.QueryRow(ctx, "SELECT idemesh.horizon()").Scan(&horizon); err != nil {
		return err
	}
	p := purge{Keeper: k, sql: remove, horizon: horizon}
	for {
		rows, _ := pool.Query(ctx, fmt.Sprintf("%s LIMIT %d", scan, scanSize), horizon)
		places, err := pgx.CollectRows(rows, pgx.RowTo[pgtype.TID])
		if err != nil {
			return err
		}
		before := p.deleted
		for batch := range slices.Chunk(places, batchSize) {
			if err := p.remove(ctx, batch); err != nil {
				return err
			}
		}
		if len(places) < scanSize || p.deleted == before || !k.Leading() {
			return errors.Join(p.refused, k.endOrphansAt(ctx, horizon, expired+" AND "+indexed, config.OrphansDelete))
		}
	}
}

// purge is one round.
type purge struct {
	*Keeper
	sql     string
	horizon int64
	deleted int64
	refused error
}

// remove skips rows that a foreign key refers to, and pauses for as long as it worked.
func (p *purge) remove(ctx context.Context, places []pgtype.TID) error {
	began := time.Now()
	tag, err := p.Store.Pool().Exec(ctx, p.sql, p.horizon, places)
	switch {
	case err == nil:
		p.deleted += tag.RowsAffected()
		p.purged.Add(float64(tag.RowsAffected()))
		time.Sleep(min(time.Since(began), 100*time.Millisecond))
		return nil
	case !keytable.InClass(err, pgerrcode.IntegrityConstraintViolation):
		return err
	case len(places) == 1:
		p.refused = err
		return nil
	}
	if err := p.remove(ctx, places[:len(places)/2]); err != nil {
		return err
	}
	return p.remove(ctx, places[len(places)/2:])
}
