package replicate

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pglogrepl"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/store"
	"github.com/idemesh/idemesh/internal/table"
)

// resync merges all that the peer keeps, if a resync is owed. The slot is
// older than every read, so the stream then brings what changed meanwhile.
func (s *session) resync(ctx context.Context) error {
	if s.position.resync == "" {
		return nil
	}
	s.enter(Resyncing)
	from, start := s.position, time.Now()
	s.log.Info("resync running", "reason", from.resync, "rows_done", from.resyncRows)
	err := s.copyFrom(ctx, func(ctx context.Context, horizon int64, sink store.Sink) error {
		// Contested keys come first and whole, since a part of one could be judged wrongly.
		if from.resyncAfter == "" {
			if err := s.reader.ScanContested(ctx, s.remote, store.Selection{}, sink); err != nil {
				return err
			}
		}
		if err := s.reader.ScanTableInOrder(ctx, s.remote, store.Selection{Horizon: horizon}, from.resyncAfter, sink); err != nil {
			return err
		}
		// Other regions' rows that have left the table meanwhile are not in the stream.
		return s.reader.ScanContested(ctx, s.remote, store.Selection{Since: from.appliedXid}, sink)
	})
	if err != nil {
		return err
	}
	done := s.position
	done.resync, done.resyncAfter = "", ""
	s.log.Info("resync done", "rows", done.resyncRows, "took", time.Since(start).Round(time.Millisecond))
	return s.save(ctx, &store.Batch{}, done, nil, true)
}

// A backlog is read from the table, not the log, if it is more than this many
// bytes and more than this share of the table. A scan passes over bytes about
// that much faster than the log is decoded and sent.
const (
	backlogBytes = 4 << 20
	backlogShare = 20
)

// backlog is a stretch of the log that a scan can stand in for.
type backlog struct {
	end pglogrepl.LSN
	// fence was written after end, and all that committed before it can be seen.
	fence marker
}

// findBacklog returns nil if the stream should go on from the position.
func (s *session) findBacklog(ctx context.Context) (*backlog, error) {
	var end pglogrepl.LSN
	var worthIt bool
	err := queryRow(ctx, s.remote, `
		SELECT lsn::text, lsn - $1::pg_lsn > greatest($2::bigint, size / $3::bigint) AND `+store.NextXidSQL+` - $5::bigint BETWEEN 0 AND 1e9
		FROM pg_current_wal_flush_lsn() lsn,
		     (SELECT sum(pg_relation_size(oid)) FROM pg_class
		      WHERE oid = $4::oid OR oid IN (SELECT relid FROM pg_partition_tree($4::oid::regclass))) t (size)`,
		[]any{s.position.lsn.String(), backlogBytes, backlogShare, s.reader.Table().OID, s.position.appliedXid}, &end, &worthIt)
	if err != nil || !worthIt {
		return nil, err
	}
	// Whatever committed before end has a lower id than this marker.
	fence, xid, err := s.sendMarker(ctx, s.remote)
	if err != nil {
		return nil, err
	}
	if oldest, err := s.awaitTransactions(ctx, xid); err != nil || oldest < xid {
		return nil, err // While a long transaction is open, only the log is sure to have it.
	}
	fence.oldestXid = xid
	return &backlog{end, fence}, nil
}

// errStillBehind ends a session whose catch-up took so long that another may pay.
var errStillBehind = errors.New("still behind")

// catchUp reads the rows that a backlog changed. Each comes once, in its last version, and in bulk.
func (s *session) catchUp(ctx context.Context, b *backlog) error {
	s.enter(CatchingUp)
	s.log.Info("catching up from the table", "backlog_bytes", uint64(b.end-s.position.lsn))
	next, start := s.position, time.Now()
	err := s.copyFrom(ctx, func(ctx context.Context, horizon int64, sink store.Sink) error {
		changed := store.Selection{Since: next.appliedXid, Own: true, Horizon: horizon}
		// What moves between the two scans is written after the backlog, and so is in the stream.
		if err := s.reader.ScanContested(ctx, s.remote, changed, sink); err != nil {
			return err
		}
		return s.reader.ScanTable(ctx, s.remote, changed, sink)
	})
	if err != nil {
		return fmt.Errorf("catch up: %w", err)
	}
	next.lsn = b.end
	if err := s.save(ctx, &store.Batch{}, next, &b.fence, true); err != nil || time.Since(start) < time.Minute {
		return err
	}
	return errStillBehind
}

// awaitTransactions waits briefly for the peer's transactions below xid to
// end. It returns the id below which all have.
func (s *session) awaitTransactions(ctx context.Context, xid int64) (oldest int64, err error) {
	for pause := time.Millisecond; ; pause *= 2 {
		err = queryRow(ctx, s.remote, "SELECT pg_snapshot_xmin(pg_current_snapshot())::text::bigint", nil, &oldest)
		if err != nil || oldest >= xid || pause > time.Second || !sleep(ctx, pause) {
			return oldest, err
		}
	}
}

// copyFrom merges what scan reads, while it reads on.
func (s *session) copyFrom(ctx context.Context, scan func(ctx context.Context, horizon int64, sink store.Sink) error) error {
	var horizon int64
	if err := queryRow(ctx, s.local, "SELECT idemesh.horizon()", nil, &horizon); err != nil {
		return err
	}
	type page struct {
		batch *store.Batch
		last  table.Key
	}
	pages := make(chan page, 1)
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error {
		defer close(pages)
		return scan(ctx, horizon, func(batch *store.Batch, last table.Key) error {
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
			if next.resync != "" {
				if next.resyncRows += int64(p.batch.Len()); p.last != "" {
					next.resyncAfter = p.last
				}
				if time.Since(reported) > 5*time.Second {
					s.log.Info("resync running", "reason", next.resync, "rows_done", next.resyncRows)
					reported = time.Now()
				}
			}
			if err := s.save(ctx, p.batch, next, nil, false); err != nil {
				return err
			}
		}
		return nil
	})
	return tasks.Wait()
}
