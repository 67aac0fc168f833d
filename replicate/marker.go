package replicate

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
)

// marker is a write of ours in the peer's database. When it comes back in the
// stream, so has all that the peer committed before it was sent.
type marker struct {
	seq     int64
	process int64
	// sent is on the writing process's monotonic clock, written on the peer's.
	sent    time.Duration
	written int64
	// Every transaction below oldestXid had ended when it was written.
	oldestXid int64
}

// markerInterval leaves most of the SLO to the link itself.
func markerInterval(slo time.Duration) time.Duration {
	const shortest, longest = 20 * time.Millisecond, 250 * time.Millisecond
	if slo == 0 {
		return longest
	}
	return min(max(slo/4, shortest), longest)
}

func (s *session) sendMarkers(ctx context.Context) error {
	conn, err := s.dial(ctx, s.peer, s.remoteSettings())
	if err != nil {
		return err
	}
	defer db.Close(conn)
	ticker := time.NewTicker(markerInterval(s.Config.LagSLO))
	defer ticker.Stop()
	for {
		if _, _, err := s.sendMarker(ctx, conn); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

// sendMarker also returns the id of the marker's own transaction.
func (s *session) sendMarker(ctx context.Context, conn *pgx.Conn) (m marker, xid int64, err error) {
	m = marker{process: s.process, sent: time.Since(started)}
	err = db.QueryRow(ctx, conn, `
		UPDATE idemesh.markers SET seq = seq + 1, sent = $3, acknowledged = $4, written = `+keytable.NowSQL+`,
			oldest_xid = pg_snapshot_xmin(pg_current_snapshot())::text::bigint
		WHERE reader = $1 AND process = $2 RETURNING seq, written, oldest_xid, pg_current_xact_id()::text::bigint`,
		[]any{s.Config.Region, m.process, int64(m.sent), s.durable.Load().Heard}, &m.seq, &m.written, &m.oldestXid, &xid)
	if errors.Is(err, pgx.ErrNoRows) {
		return m, 0, fmt.Errorf("another agent now reads %s as region %s, or this region was removed there", s.peer, s.Config.Region)
	}
	if err != nil {
		return m, 0, fmt.Errorf("write a marker: %w", err)
	}
	return m, xid, nil
}
