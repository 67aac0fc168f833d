package delivery

import (
	"context"
	_ "embed"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db/itemstate"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/loop"
)

// batchSize bounds how many rows one statement locks against merges.
const batchSize = 500

func (s *Service) approveHeld(ctx context.Context) error {
	_, err := s.Pool.Exec(ctx, itemstate.ApproveByConfig, s.Settings.DeliverHeld, batchSize)
	return err
}

// review notices two things that cause no merge: a handler in doubt that wrote
// after its item was sent, and a pending rival that has expired.
func (s *Service) review(ctx context.Context) error {
	if _, err := s.Pool.Exec(ctx, itemstate.NoteLateWrites, batchSize); err != nil {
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
