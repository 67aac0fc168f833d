package replicate

import (
	"context"
	"time"

	"github.com/jackc/pglogrepl"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
)

// A backlog is read from the table, not the log, if it is more than this many
// bytes and more than this share of the table. A scan passes over bytes about
// that much faster than the log is decoded and sent.
const (
	backlogBytes = 4 << 20
	backlogShare = 20
)

// backlogXids is the most transactions that a scan reaches back. Their ids wrap around.
const backlogXids = 1_000_000_000

func (s *session) measureBacklog(ctx context.Context) (end pglogrepl.LSN, worthAScan bool, err error) {
	err = db.QueryRow(ctx, s.remote, `
		SELECT lsn::text, lsn - $1::pg_lsn > greatest($2::bigint, size / $3::bigint) AND `+merge.NextXidSQL+` - $5::bigint BETWEEN 0 AND $6::bigint
		FROM pg_current_wal_flush_lsn() lsn,
		     (SELECT sum(pg_relation_size(oid)) FROM pg_class
		      WHERE oid = $4::oid OR oid IN (SELECT relid FROM pg_partition_tree($4::oid::regclass))) t (size)`,
		[]any{s.position.LSN.String(), backlogBytes, backlogShare, s.reader.Table().OID, s.position.AppliedXid, backlogXids}, &end, &worthAScan)
	return end, worthAScan, err
}

// findBacklog returns the position past the unread log, or nil if the stream should bring that log.
// The position holds once a scan has read the table.
func (s *session) findBacklog(ctx context.Context) (*merge.Checkpoint, error) {
	end, worthAScan, err := s.measureBacklog(ctx)
	if err != nil || !worthAScan {
		return nil, err
	}
	// Whatever committed before end has a lower id than this marker.
	m, xid, err := s.sendMarker(ctx, s.remote)
	if err != nil {
		return nil, err
	}
	if m.oldestXid < xid {
		if oldest, err := s.awaitTransactions(ctx, xid); err != nil || oldest < xid {
			return nil, err // While a long transaction is open, only the log is sure to have it.
		}
	}
	past := &merge.Checkpoint{Position: s.position}
	past.LSN, m.oldestXid = end, xid
	s.addMarker(past, m)
	return past, nil
}

// catchUp takes a large backlog from the peer's table, and leaves the position past it.
func (s *session) catchUp(ctx context.Context) error {
	for {
		start := time.Now()
		past, err := s.findBacklog(ctx)
		if err != nil {
			return err
		}
		if past == nil {
			if s.position.SkipTo <= s.position.LSN {
				return nil
			}
			// A catch-up was broken off. It has moved the slot or may still do so, so only a scan is sure of its rows.
			past = &merge.Checkpoint{Position: s.position}
			past.LSN = s.position.SkipTo
		}
		// During a long scan a new backlog builds up, which may be worth another.
		if err := s.skipBacklog(ctx, *past); err != nil || time.Since(start) < time.Minute {
			return err
		}
	}
}

// skipBacklog scans the table, and moves the slot past the backlog.
// A sender would take several times as long to pass over the same log.
func (s *session) skipBacklog(ctx context.Context, past merge.Checkpoint) error {
	s.enter(CatchingUp)
	s.log.Info("catching up from the table", "backlog_bytes", uint64(past.LSN-s.position.LSN))
	tasks, both := errgroup.WithContext(ctx)
	// The first release knows no SkipTo, and may take over as long as the peer is in format 1.
	if s.reader.Identity().Format > 1 {
		skipping := s.position
		skipping.SkipTo = past.LSN
		if err := s.moveTo(ctx, skipping); err != nil {
			return err
		}
		tasks.Go(func() error {
			if err := s.advanceSlotDuringScan(both, past.LSN); err != nil {
				s.log.Info("the slot will move after the scan", "reason", err)
			}
			return nil
		})
	}
	// Each row that the backlog changed comes once, in its last version, and in bulk.
	changed := merge.Scan{Selection: merge.Selection{Since: s.position.AppliedXid, Own: true}, EndedBelow: past.AppliedXid}
	tasks.Go(func() error { return s.copyFrom(both, changed) })
	if err := tasks.Wait(); err != nil {
		return err
	}
	past.SkipTo, past.Durable = 0, true
	if err := s.commit(ctx, &merge.Batch{}, past); err != nil || s.slotAt == past.LSN {
		return err
	}
	return s.advanceSlot(ctx, s.remote, past.LSN)
}

func (s *session) advanceSlotDuringScan(ctx context.Context, lsn pglogrepl.LSN) error {
	conn, err := s.dial(ctx, s.peer, s.remoteSettings())
	if err != nil {
		return err
	}
	defer db.Close(conn)
	return s.advanceSlot(ctx, conn, lsn)
}
