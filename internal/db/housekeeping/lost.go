package housekeeping

import (
	"context"
	"errors"
	"fmt"

	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/keytable"
)

// reportLost queues in_doubt for the runs of the gateway and the middleware whose process has gone,
// and keeps their keys until a person has decided.
func (k *Keeper) reportLost(ctx context.Context) error {
	if claim.Check(k.Store.Table()) != nil {
		return nil // Neither of them can have written to such a table.
	}
	rows, err := claim.New(k.Store.Pool(), k.Store)
	if err != nil {
		return err
	}
	if err := k.markEarlierClaims(ctx); err != nil {
		return err
	}
	lost, err := rows.Lost(ctx, k.Config.Lease)
	for _, row := range lost {
		switch failure := rows.Lapse(ctx, row); {
		case failure == nil:
			k.Logger.Warn("a request's outcome is unknown; see `idemesh compensations list`", "key", row.Key.String())
		case !errors.Is(failure, claim.ErrGone):
			err = failure
		}
	}
	return errors.Join(err, rows.Prolong(ctx))
}

// markEarlierClaims gives a whole claim.Mark to the lost claims of earlier releases, which kept owner and lease only in the stamps.
func (k *Keeper) markEarlierClaims(ctx context.Context) error {
	_, err := k.Store.Pool().Exec(ctx, fmt.Sprintf(`UPDATE %s t SET if_lost = concat_ws(' ', if_lost, idemesh_born, idemesh_origin, idemesh_edit)
		WHERE if_lost IN ('%s', '%s') AND %s AND (doubt IS NOT NULL OR idemesh_edit + $1 <= %s)`,
		k.Store.Table().SQLName, claim.Hold, claim.Rerun, k.ownPending(), keytable.NowSQL), k.Config.Lease.Microseconds())
	return err
}
