package replicate

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/loop"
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
	if err := prepareMarker(ctx, conn); err != nil {
		return fmt.Errorf("write a marker: %w", err)
	}
	for {
		if _, _, err := s.sendMarker(ctx, conn); err != nil {
			return err
		}
		if !loop.AwaitNext(ctx, markerInterval(s.Config.LagSLO)) {
			return nil
		}
	}
}

//go:embed send_marker.sql
var sendMarkerTemplate string

var sendMarkerSQL = strings.Replace(sendMarkerTemplate, "{source}", sourceSQL, 1)

// prepareMarker costs a round trip, and saves planning each marker.
func prepareMarker(ctx context.Context, conn *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, db.QuickTimeout)
	defer cancel()
	_, err := conn.Prepare(ctx, sendMarkerSQL, sendMarkerSQL)
	return err
}

// sendMarker also returns the id of the marker's own transaction. A marker is
// written only if the position still fits the peer, so lag never hides a gap.
func (s *session) sendMarker(ctx context.Context, conn *pgx.Conn) (m marker, xid int64, err error) {
	m = marker{process: s.process, sent: time.Since(started)}
	durable, standbyNames := s.durable.Load(), ""
	args := []any{s.tableOID, s.source, s.Config.Region, m.process, durable.MarkerSeq, int64(m.sent), durable.Heard}
	err = db.QueryRow(ctx, conn, sendMarkerSQL, args, &m.seq, &m.written, &m.oldestXid, &xid, &standbyNames)
	if errors.Is(err, pgx.ErrNoRows) {
		return m, 0, fmt.Errorf("the tables, publications or mapping of %s have changed, or another agent now reads it as region %s, or this region was removed there", s.peer, s.Config.Region)
	}
	if err != nil {
		return m, 0, fmt.Errorf("write a marker: %w", err)
	}
	// Whatever lies before durable was committed before the setting was read.
	if CountsAsStandby(standbyNames) {
		s.confirmable.Store(0)
	} else {
		s.confirmable.Store(uint64(durable.LSN))
	}
	return m, xid, nil
}
