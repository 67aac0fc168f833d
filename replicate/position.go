package replicate

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
)

// position is a row of idemesh.peers: how much of a peer has been applied.
type position struct {
	lineage                      lineage
	lsn                          pglogrepl.LSN
	appliedXid, markerSeq, heard int64

	resync              string
	resyncAfter         keytable.Key
	resyncRows, resyncs int64
}

func readPosition(ctx context.Context, conn *pgx.Conn, peer string) (p position, err error) {
	var after []string
	err = conn.QueryRow(ctx, `
		SELECT coalesce(lineage, '{}')::jsonb, lsn::text, applied_xid, marker_seq, heard, coalesce(resync, ''), resync_after, resync_rows, resyncs
		FROM idemesh.peers WHERE region = $1`, peer).
		Scan(&p.lineage, &p.lsn, &p.appliedXid, &p.markerSeq, &p.heard, &p.resync, &after, &p.resyncRows, &p.resyncs)
	p.resyncAfter = keytable.NewKey(after...)
	return p, err
}

// now() is when the transaction began, before the marker's age was taken, so caught_up_at errs early.
const savePosition = `UPDATE idemesh.peers SET
	lineage = $3::text, lsn = $4::text::pg_lsn, applied_xid = $5::text::bigint, marker_seq = $6::text::bigint, heard = $7::text::bigint,
	resync = nullif($8::text, ''), resync_after = nullif($9::text::text[], '{""}'), resync_rows = $10::text::bigint, resyncs = $11::text::bigint,
	caught_up_at = coalesce(now() - nullif($12::text, '')::interval, caught_up_at)
	WHERE region = $1::text AND (SELECT truncations FROM idemesh.region) = $2::text::bigint`

// save merges a batch and moves the position in one transaction. A marker, if
// given, is one that everything before has now been applied.
func (s *session) save(ctx context.Context, batch *merge.Batch, next position, m *marker, durable bool) error {
	if m != nil && m.seq <= next.markerSeq {
		m = nil // A scan has overtaken it.
	}
	if m != nil {
		next.markerSeq, next.heard, next.appliedXid, durable = m.seq, m.written, m.oldestXid, true
	}
	own := m != nil && m.process == s.process
	args := func() []string {
		age := ""
		if own {
			age = fmt.Sprintf("%d microseconds", (time.Since(started) - m.sent).Microseconds())
		}
		lineage, _ := json.Marshal(next.lineage) // Strings and a number always marshal.
		n := func(number int64) string { return strconv.FormatInt(number, 10) }
		return []string{s.peer, n(s.truncations), string(lineage), next.lsn.String(), n(next.appliedXid), n(next.markerSeq), n(next.heard),
			next.resync, next.resyncAfter.Literal(), n(next.resyncRows), n(next.resyncs), age}
	}
	err := s.Store.Apply(ctx, s.local, batch, &merge.Checkpoint{SQL: savePosition, Args: args, Durable: durable})
	if errors.Is(err, merge.ErrCheckpoint) {
		return errors.New("this region's table was emptied, or the peer was removed")
	}
	if err != nil {
		return fmt.Errorf("apply: %w", err)
	}
	s.position = next
	s.applied.Add(int64(batch.Len()))
	if durable {
		s.durable.Store(&next)
	}
	if own {
		s.caughtUp.Store(int64(m.sent))
	}
	return nil
}
