package replicate

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/keytable"
)

// takeSlot ends earlier connections and reads the slot. After a link has hung, the peer still serves them, and one holds it.
func (s *session) takeSlot(ctx context.Context, seen *observed) error {
	var take pgx.Batch
	take.Queue(slot.EndReaderSQL, s.Config.Region)
	take.Queue(`
		SELECT pg_current_wal_insert_lsn()::text, `+merge.NextXidSQL+`, s.slot_name IS NOT NULL, coalesce(s.confirmed_flush_lsn, '0/0')::text,
		       coalesce(s.plugin = 'pgoutput' AND s.database = current_database() AND s.wal_status <> 'lost'
		                AND s.confirmed_flush_lsn IS NOT NULL AND to_jsonb(s) ->> 'invalidation_reason' IS NULL, false)
		FROM (SELECT) one LEFT JOIN pg_replication_slots s ON s.slot_name = $1`, s.slot).QueryRow(func(row pgx.Row) error {
		return row.Scan(&seen.walEnd, &seen.nextXid, &seen.slotExists, &seen.confirmed, &seen.slotUsable)
	})
	err := s.remote.SendBatch(ctx, &take).Close()
	if err != nil {
		return fmt.Errorf("take over slot %s in %s: %w", s.slot, s.peer, err)
	}
	return nil
}

// startOver makes a new slot and records that a resync is owed. If it is
// interrupted in between, the next session finds the same gap or a new slot.
func (s *session) startOver(ctx context.Context, reason string, seen observed) error {
	s.caughtUp.Store(0)
	s.slotWait = min(max(2*s.slotWait, 2*time.Second), time.Minute)
	ctx, cancel := context.WithTimeout(ctx, 3*(s.slotWait+db.QuickTimeout))
	defer cancel()
	next := merge.Position{Lineage: seen.lineage, Heard: s.position.Heard, Resync: reason, Resyncs: s.position.Resyncs + 1}
	if err := slot.Drop(ctx, s.remote, s.slot); err != nil {
		return s.explainSlotFailure(ctx, err)
	}
	var err error
	if next.LSN, err = s.createSlot(ctx, false); err != nil {
		return s.explainSlotFailure(ctx, err)
	}
	s.slotWait, s.slotAt = 0, next.LSN
	// A commit is in the log a moment before a scan can see it.
	var nextXid int64
	if err := s.remote.QueryRow(ctx, "SELECT "+merge.NextXidSQL).Scan(&nextXid); err != nil {
		return err
	}
	if next.AppliedXid, err = s.awaitTransactions(ctx, nextXid); err != nil {
		return err
	}
	s.log.Info("resync owed", "reason", reason)
	s.resyncs.Add(1)
	return s.moveTo(ctx, next)
}

// createSlot waits up to slotWait for open transactions. Postgres drops a slot whose creation fails, so a timeout leaves no orphan.
func (s *session) createSlot(ctx context.Context, temporary bool) (start pglogrepl.LSN, err error) {
	var create pgx.Batch
	create.Queue("SELECT set_config('lock_timeout', $1, true)", fmt.Sprint(s.slotWait.Milliseconds()))
	create.Queue("SELECT lsn::text FROM pg_create_logical_replication_slot($1, 'pgoutput', $2)", s.slot, temporary).
		QueryRow(func(row pgx.Row) error { return row.Scan(&start) })
	err = s.remote.SendBatch(ctx, &create).Close()
	return start, err
}

// advanceSlot moves the slot while no stream is open. The durable position must cover lsn.
func (s *session) advanceSlot(ctx context.Context, conn *pgx.Conn, lsn pglogrepl.LSN) error {
	if err := slot.Advance(ctx, conn, s.slot, lsn); err != nil {
		return err
	}
	s.slotAt = lsn
	return nil
}

func (s *session) explainSlotFailure(ctx context.Context, err error) error {
	refusal, _ := errors.AsType[*pgconn.PgError](err)
	switch keytable.SQLState(err) {
	case pgerrcode.LockNotAvailable:
		rows, _ := s.remote.Query(ctx, "SELECT pid FROM pg_stat_activity WHERE backend_xid IS NOT NULL ORDER BY age(backend_xid) DESC LIMIT 5")
		pids, _ := pgx.CollectRows(rows, pgx.RowTo[int]) // Without them the message still holds.
		return fmt.Errorf("an open transaction in %s keeps slot %s from being created; end it (oldest process ids first: %v; see also pg_prepared_xacts)", s.peer, s.slot, pids)
	case pgerrcode.InsufficientPrivilege:
		if refusal.Routine == "aclcheck_error" {
			break // A function was refused, which no role attribute mends.
		}
		return fmt.Errorf("%s: %s; run there: ALTER ROLE %s REPLICATION (or grant your provider's replication role)", s.peer, refusal.Message, keytable.Quote("", s.remote.Config().User))
	case pgerrcode.ConfigurationLimitExceeded:
		return fmt.Errorf("%s has no free replication slot; raise max_replication_slots there, or drop unused slots", s.peer)
	}
	return fmt.Errorf("create slot %s in %s: %w", s.slot, s.peer, err)
}
