package delivery

import (
	"context"
	_ "embed"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db/itemstate"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

// batchSize bounds how many rows one statement locks against merges.
const batchSize = 500

func (s *Service) approveHeld(ctx context.Context) error {
	_, err := s.Pool.Exec(ctx, itemstate.ApproveByConfig, s.Settings.DeliverHeld, batchSize)
	return err
}

// noteLateWrites has a person look again at an item whose handler in doubt wrote after it was sent or dismissed.
func (s *Service) noteLateWrites(ctx context.Context) error {
	var batch pgx.Batch
	batch.Queue(itemstate.NoteLateWrites, batchSize)
	batch.Queue(itemstate.Reopen, batchSize)
	return s.Pool.SendBatch(ctx, &batch).Close()
}

// review notices a pending rival that has expired, which causes no merge.
func (s *Service) review(ctx context.Context) error {
	rows, _ := s.Pool.Query(ctx, "SELECT key_parts FROM idemesh.gate WHERE waiting_for = 'rival' ORDER BY seq LIMIT $1", batchSize)
	keys, err := keytable.CollectKeys(rows)
	if err != nil {
		return err
	}
	return s.Store.Rejudge(ctx, keys...)
}

//go:embed purge_conflicts.sql
var oldConflicts string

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
