package replicate

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

// resync merges all that the peer keeps, if a resync is owed. The slot is
// older than every read, so the stream then brings what changed meanwhile.
func (s *session) resync(ctx context.Context) error {
	if s.position.Resync == "" {
		return nil
	}
	s.enter(Resyncing)
	from, start := s.position, time.Now()
	s.log.Info("resync running", "reason", from.Resync, "rows_done", from.ResyncRows)
	if err := s.copyFrom(ctx, merge.Scan{EndedBelow: from.AppliedXid, InOrder: true, After: from.ResyncAfter}); err != nil {
		return err
	}
	done := s.position
	done.Resync, done.ResyncAfter = "", ""
	s.log.Info("resync done", "rows", done.ResyncRows, "took", time.Since(start).Round(time.Millisecond))
	return s.moveTo(ctx, done)
}

// awaitTransactions waits briefly for the peer's transactions below xid to
// end. It returns the id below which all have.
func (s *session) awaitTransactions(ctx context.Context, xid int64) (oldest int64, err error) {
	for pause := time.Millisecond; ; pause *= 2 {
		err = db.QueryRow(ctx, s.remote, "SELECT pg_snapshot_xmin(pg_current_snapshot())::text::bigint", nil, &oldest)
		if err != nil || oldest >= xid || pause > time.Second || !loop.Sleep(ctx, pause) {
			return oldest, err
		}
	}
}

// copyFrom merges what scan reads, while it reads on.
func (s *session) copyFrom(ctx context.Context, scan merge.Scan) error {
	if err := db.QueryRow(ctx, s.local, "SELECT idemesh.horizon()", nil, &scan.Horizon); err != nil {
		return err
	}
	type page struct {
		batch *merge.Batch
		last  keytable.Key
	}
	pages, forecast := make(chan page, 1), &merge.Forecast{}
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error {
		defer close(pages)
		return s.reader.Scan(ctx, s.remote, scan, func(batch *merge.Batch, last keytable.Key) error {
			s.Store.Prepare(batch, forecast)
			select {
			case pages <- page{batch, last}:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
	})
	tasks.Go(func() error {
		reported := time.Now()
		for p := range pages {
			next := s.position
			if next.Resync != "" {
				next.ResyncRows += int64(p.batch.Len())
				if fits, err := db.CanHold(ctx, s.local, p.last); err != nil {
					return err
				} else if fits && p.last != "" {
					next.ResyncAfter = p.last
				}
				if time.Since(reported) > 5*time.Second {
					s.log.Info("resync running", "reason", next.Resync, "rows_done", next.ResyncRows)
					reported = time.Now()
				}
			}
			if err := s.save(ctx, p.batch, next, nil); err != nil {
				return err
			}
		}
		return nil
	})
	return tasks.Wait()
}
