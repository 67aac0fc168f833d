package delivery

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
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
	rows, _ := s.Pool.Query(ctx, `
		WITH leased AS (
			UPDATE idemesh.compensations c SET attempts = attempts + 1, tries = tries + 1,
				trying_since = coalesce(trying_since, statement_timestamp()), leased_until = clock_timestamp() + $2::interval
			WHERE id = ANY (ARRAY(SELECT id FROM idemesh.gate WHERE id = ANY ($1) AND waiting_for IS NULL FOR NO KEY UPDATE SKIP LOCKED))
			RETURNING c.*
		), recorded AS (
			INSERT INTO idemesh.attempts (compensation_id, number, via, kind, reason) SELECT id, attempts, 'webhook', kind, reason FROM leased
		)
		SELECT id, kind, reason, key, loser, winner, coalesce(decided_by, ''), attempts, created_at, tries,
			date_part('epoch', statement_timestamp() - trying_since),
			(SELECT coalesce(jsonb_agg(jsonb_build_object('operation', operation, 'row', "row", 'written_at', written_at) ORDER BY e.id), '[]')
			 FROM idemesh.evidence e WHERE e.compensation_id = leased.id)
		FROM leased`, ids, 2*s.Settings.Webhook.Timeout)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (a attempt, err error) {
		var seconds float64
		p := &a.item
		err = row.Scan(&p.ID, &p.Kind, &p.Reason, &p.Key, &p.Loser, &p.Winner, &p.ApprovedBy, &p.Attempt, &p.createdAt, &a.tries, &seconds, &p.Evidence)
		p.Region, a.tryingFor = s.Region, time.Duration(seconds*float64(time.Second))
		return a, err
	})
}

const recordOutcome = `WITH recorded AS (
	UPDATE idemesh.attempts SET finished_at = clock_timestamp(), outcome = $3, status = nullif($4, 0), detail = $5
	WHERE compensation_id = $1 AND number = $2) `

// recordDelivery makes the item done as it was sent, whatever has become of it
// meanwhile: the receiver has it. If that was a withdrawal, it stays overturned.
func (s *sender) recordDelivery(ctx context.Context, a attempt, r result) error {
	_, err := s.Pool.Exec(ctx, recordOutcome+`
		UPDATE idemesh.compensations SET state = 'done', kind = $6, reason = $7, leased_until = '-infinity',
			later_verdict = coalesce(later_verdict, CASE WHEN state = 'dismissed' THEN state END)
		WHERE id = $1 AND state <> 'done'`,
		a.item.ID, a.item.Attempt, r.outcome(), r.status, r.detail, a.item.Kind, a.item.Reason)
	return err
}

// recordFailure schedules the item only if this is still its latest attempt,
// and nothing has changed its state since, which would have reset tries.
func (s *sender) recordFailure(ctx context.Context, a attempt, r result, wait time.Duration, dead bool) error {
	_, err := s.Pool.Exec(ctx, recordOutcome+`
		UPDATE idemesh.compensations SET leased_until = '-infinity',
			due_at = CASE WHEN tries > 0 THEN clock_timestamp() + $6::interval ELSE due_at END,
			state = CASE WHEN tries > 0 AND $7 THEN 'dead' ELSE state END
		WHERE id = $1 AND attempts = $2`,
		a.item.ID, a.item.Attempt, r.outcome(), r.status, r.detail, wait, dead)
	return err
}
