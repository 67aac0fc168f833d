package housekeeping

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgerrcode"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
)

// scanSize is how many rows one scan finds.
const scanSize = 50_000

// purgeExpired deletes the rows that expired before the horizon. Until a peer's writes
// have arrived up to a row's expiry, that peer may still hold a rival of the row.
func (k *Keeper) purgeExpired(ctx context.Context, t *keytable.Table) error {
	if !k.cleans(t) || t.Mapping.Expires == "" && t.Mapping.TTL == keytable.Forever {
		return nil
	}
	p := purge{Keeper: k}
	if err := k.Store.Pool().QueryRow(ctx, "SELECT coalesce(idemesh.table_horizon($1), 0)", t.Label()).Scan(&p.horizon); err != nil {
		return err
	}
	// The row's own columns rule most rows out, by an index where there is one. The ledger may have given it longer.
	expired := fmt.Sprintf("%s < %d", t.ExpirySQL("t", "0"), p.horizon)
	if column, _ := t.Column(t.Mapping.Expires); column.Base == "timestamptz" && (t.Mapping.TTL == 0 || t.Mapping.TTL == keytable.Forever) {
		expired = fmt.Sprintf("%s < to_timestamp(%d / 1e6)", keytable.Quote("t", column.Name), p.horizon)
	}
	expired += fmt.Sprintf(" AND (SELECT l.expiry FROM idemesh.ledger l WHERE l.table_id = %d AND l.key_hash = idemesh.key_hash(%s)) < %d",
		k.Store.Identity(t.Label()).TableID, t.StoredKeySQL("t"), p.horizon)
	for {
		before := p.deleted
		found, err := k.Store.Find(ctx, t, expired, scanSize, func(records []ledger.Record) error { return p.take(ctx, records) })
		if err != nil || found < scanSize || p.deleted == before || !k.Leading() {
			return errors.Join(err, p.refused)
		}
	}
}

// purge is one round.
type purge struct {
	*Keeper
	horizon int64
	deleted int64
	refused error
}

func (p *purge) take(ctx context.Context, records []ledger.Record) error {
	records = slices.DeleteFunc(records, func(r ledger.Record) bool {
		return r.Ahead || r.Shown == nil || r.Shown.Expiry >= p.horizon || r.Shown.State == crdt.Pending && !p.silent(r.Key, r.Shown, p.horizon)
	})
	// This region's pending rows are lost runs, which go one by one, each after its report.
	if err := p.endAll(ctx, records, p.horizon, config.OrphansDelete); keytable.SQLState(err) != "" {
		p.refused = err
	} else if err != nil {
		return err
	}
	records, err := p.Store.Unchanged(ctx, slices.DeleteFunc(records, p.ownPending)...)
	if err != nil {
		return err
	}
	return p.remove(ctx, records)
}

// remove skips rows that a foreign key refers to, and pauses for as long as it worked.
func (p *purge) remove(ctx context.Context, records []ledger.Record) error {
	began := time.Now()
	deleted, err := p.Store.Delete(ctx, records...)
	switch {
	case err == nil:
		p.deleted += deleted
		p.purged.Add(float64(deleted))
		time.Sleep(min(time.Since(began), 100*time.Millisecond))
		return nil
	case !keytable.InClass(err, pgerrcode.IntegrityConstraintViolation):
		return err
	case len(records) == 1:
		p.refused = err
		return nil
	}
	if err := p.remove(ctx, records[:len(records)/2]); err != nil {
		return err
	}
	return p.remove(ctx, records[len(records)/2:])
}
