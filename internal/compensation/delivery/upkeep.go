package delivery

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/loop"
)

// batchSize bounds how many rows one statement locks against merges.
const batchSize = 500

// byConfiguration is the approver of items under deliver_held. The table's
// trigger knows it too: no person has made sure that such an item's handler is gone.
const byConfiguration = "compensation.deliver_held"

// approveHeld leaves alone what a person once dismissed or has yet to look at,
// and what a removed region may have delivered.
func (s *Service) approveHeld(ctx context.Context) error {
	_, err := s.Pool.Exec(ctx, `
		WITH approved AS (
			UPDATE idemesh.compensations SET state = 'queued', decided_by = $2
			WHERE id = ANY (ARRAY(
				SELECT id FROM idemesh.compensations c
				WHERE state = 'held' AND NOT overturned AND reason <> 'region_removed' AND (kind = ANY ($1) OR kind = 'duplicate' AND reason = ANY ($1))
				  AND NOT EXISTS (SELECT FROM idemesh.audit a WHERE a.compensation_id = c.id AND a.action = 'dismiss')
				LIMIT $3 FOR NO KEY UPDATE SKIP LOCKED))
			RETURNING id)
		INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
		SELECT id, 'approve', $2, 'held', 'queued', '' FROM approved`, s.Settings.DeliverHeld, byConfiguration, batchSize)
	return err
}

// review notices two things that cause no merge: a handler in doubt that wrote
// after its item was sent, and a pending rival that has expired.
func (s *Service) review(ctx context.Context) error {
	_, err := s.Pool.Exec(ctx, `
		UPDATE idemesh.compensations SET later_verdict = 'late_write'
		WHERE id = ANY (ARRAY(
			SELECT id FROM idemesh.compensations c
			WHERE state = 'done' AND later_verdict IS NULL AND id IN (
				SELECT e.compensation_id FROM idemesh.evidence e JOIN idemesh.attempts a USING (compensation_id)
				WHERE e.written_at > a.started_at)
			LIMIT $1 FOR NO KEY UPDATE SKIP LOCKED))`, batchSize)
	if err != nil {
		return err
	}
	rows, _ := s.Pool.Query(ctx, "SELECT key_parts FROM idemesh.gate WHERE waiting_for = 'rival' ORDER BY seq LIMIT $1", batchSize)
	keys, err := merge.CollectKeys(rows)
	if err == nil {
		err = s.Store.Rejudge(ctx, keys...)
	}
	if errors.Is(err, merge.ErrSetAside) {
		return nil
	}
	return err
}

// Each of these removes what it may of one batch of old rows, after the place
// $2, $3, and returns the place of the batch's last row. While a key's
// executions are kept, a merge would record again whatever had been removed.
const (
	oldItems = `
		WITH batch AS (
			SELECT state_since AS at, seq FROM idemesh.compensations
			WHERE state IN ('done', 'dismissed') AND state_since < now() - $1::interval AND (state_since, seq) > ($2, $3)
			ORDER BY state_since, seq LIMIT $4
		), removed AS (
			DELETE FROM idemesh.compensations c
			WHERE seq = ANY (ARRAY(SELECT seq FROM batch)) AND state IN ('done', 'dismissed') AND NOT overturned
			  AND keep_until < (SELECT idemesh.horizon())
			  AND NOT EXISTS (SELECT FROM idemesh.executions e WHERE e.key_parts = c.key_parts OFFSET 0)
			RETURNING id
		), evidence AS (DELETE FROM idemesh.evidence WHERE compensation_id = ANY (ARRAY(SELECT id FROM removed)))
		SELECT at, seq FROM batch ORDER BY at DESC, seq DESC LIMIT 1`

	oldConflicts = `
		WITH batch AS (
			SELECT detected_at AS at, seq FROM idemesh.conflicts
			WHERE detected_at < now() - $1::interval AND (detected_at, seq) > ($2, $3) ORDER BY detected_at, seq LIMIT $4
		), removed AS (
			DELETE FROM idemesh.conflicts c WHERE seq = ANY (ARRAY(SELECT seq FROM batch))
			  AND NOT EXISTS (SELECT FROM idemesh.compensations owed WHERE owed.id = c.id OFFSET 0)
			  AND NOT EXISTS (SELECT FROM idemesh.executions e WHERE e.key_parts = c.key_parts OFFSET 0))
		SELECT at, seq FROM batch ORDER BY at DESC, seq DESC LIMIT 1`
)

// purge walks through the old rows batch by batch, so that those which must stay do not hide the rest.
func (s *Service) purge(batch string) loop.Step {
	var at time.Time
	var seq int64
	return func(ctx context.Context) (time.Duration, error) {
		err := s.Pool.QueryRow(ctx, batch, s.Settings.Retention, at, seq, batchSize).Scan(&at, &seq)
		if errors.Is(err, pgx.ErrNoRows) {
			at, seq = time.Time{}, 0
			return min(max(s.Settings.Retention/10, pollEvery), time.Hour), nil
		}
		return pollEvery, err
	}
}
