package delivery

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db/itemstate"
)

// attempt is an item under lease.
type attempt struct {
	item payload
	// tries and tryingFor count from when the item was last queued, this attempt included.
	tries     int
	tryingFor time.Duration
}

// lease asks the gate again, and durably records an attempt for each item that
// it still lets through. If the agent dies, the item is due when the lease ends.
func (s *sender) lease(ctx context.Context, ids []string) ([]attempt, error) {
	rows, _ := s.Pool.Query(ctx, itemstate.Lease, ids, 2*s.Settings.Webhook.Timeout)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (a attempt, err error) {
		p := &a.item
		p.Region = s.Region
		err = row.Scan(&p.ID, &p.Table, &p.Kind, &p.Reason, &p.Key, &p.Loser, &p.Winner, &p.ApprovedBy, &p.Attempt, &p.createdAt, &a.tries, &a.tryingFor, &p.Evidence, &p.Effect)
		return a, err
	})
}
