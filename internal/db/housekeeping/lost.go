package housekeeping

import (
	"context"
	"errors"
	"slices"

	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/keytable"
)

// reportLost queues in_doubt for the runs of the gateway and the middleware whose process has gone,
// and keeps their keys until a person has decided.
func (k *Keeper) reportLost(ctx context.Context, t *keytable.Table) error {
	if claim.Check(t) != nil {
		return nil // Neither of them can have written to such a table.
	}
	rows, err := claim.New(k.Store.Pool(), k.Store, t.Label())
	if err != nil {
		return err
	}
	lost, err := rows.Lost(ctx, k.Config.Lease)
	for _, row := range slices.DeleteFunc(lost, k.Serving.Has) {
		switch failure := rows.Lapse(ctx, row); {
		case failure == nil && row.Doubt == "":
			k.Logger.Warn("a request's outcome is unknown; see `idemesh compensations list`", "key", row.Key.String())
		case failure != nil && !errors.Is(failure, claim.ErrGone):
			err = failure
		}
	}
	return errors.Join(err, rows.Prolong(ctx))
}
