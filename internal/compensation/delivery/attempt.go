package delivery

import (
	"context"
	"math/rand/v2"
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

func (s *sender) send(ctx context.Context, a attempt) {
	start := time.Now()
	result := post(ctx, s.webhook, a.item)
	took := time.Since(start)
	s.metrics.observe(result, took)

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), recordTimeout)
	defer cancel()
	log := s.Logger.With("compensation", a.item.ID, "attempt", a.item.Attempt)
	ending := pgx.StrictNamedArgs{"id": a.item.ID, "attempt": a.item.Attempt, "status": result.status, "detail": result.detail}
	var err error
	if result.delivered() {
		log.Info("compensation delivered", "kind", a.item.Kind)
		ending["kind"], ending["reason"], ending["undo_id"] = a.item.Kind, a.item.Reason, result.undoID
		_, err = s.Pool.Exec(ctx, itemstate.Delivered, ending)
	} else {
		wait, dead := backoff(a.tries, result.retryAfter, s.Settings.Webhook.GiveUpAfter-a.tryingFor-took, rand.Float64())
		s.keepQuiet(result.holdsBackOthers(wait))
		dead = dead || result.gone()
		if dead {
			log.Error("compensation not delivered; giving up until `idemesh compensations retry`", "cause", result.detail)
		} else {
			log.Warn("compensation not delivered", "cause", result.detail, "next_attempt_in", wait.Round(time.Millisecond))
		}
		ending["wait"], ending["dead"] = wait, dead
		_, err = s.Pool.Exec(ctx, itemstate.Failed, ending)
	}
	if err != nil {
		log.Warn("cannot record an attempt's outcome; the item will be sent again", "error", err)
	}
}

const (
	firstBackoff   = time.Second
	longestBackoff = 10 * time.Minute
)

// backoff decides what follows the given number of failed tries, when the item
// has the time left to live. Jitter is in [0, 1). The last try falls at the
// very end, unless the receiver has asked for more time than that.
func backoff(tries int, retryAfter, left time.Duration, jitter float64) (wait time.Duration, dead bool) {
	if left <= 0 || retryAfter > left {
		return 0, true
	}
	wait = min(firstBackoff<<min(tries-1, 20), longestBackoff)
	spread := time.Duration(jitter * float64(wait) / 2)
	return min(max(wait, retryAfter)+spread, left), false
}
