package ledger

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/keytable"
)

// findGap says why the slot cannot give every commit after the position, or returns "".
func (w *Writer) findGap(ctx context.Context) (reason string, err error) {
	var usable bool
	var confirmed, end pglogrepl.LSN
	err = w.conn.QueryRow(ctx, `
		SELECT plugin = 'pgoutput' AND wal_status <> 'lost' AND to_jsonb(s) ->> 'invalidation_reason' IS NULL AND confirmed_flush_lsn IS NOT NULL,
		       coalesce(confirmed_flush_lsn, '0/0')::text, pg_current_wal_insert_lsn()::text
		FROM pg_replication_slots s WHERE slot_name = $1 AND database = current_database()`, w.slot).Scan(&usable, &confirmed, &end)
	switch {
	case w.at.Commit == 0:
		return "the table is being adopted", nil
	case errors.Is(err, pgx.ErrNoRows):
		return "the slot is gone", nil
	case err != nil:
		return "", fmt.Errorf("read slot %s: %w", w.slot, err)
	case !usable:
		return "Postgres has invalidated the slot", nil
	case w.find(func(t *followed) bool { return t.Source != w.at.of(t).source }) != nil:
		return "the database was restored, or a table, its id or its publication has changed", nil
	case confirmed > w.at.lsn() || end < w.at.lsn():
		return "the slot does not fit the ledger, as after a restore", nil
	}
	return "", nil
}

// makeSlot begins again with a new slot, and a scan for what happened before it. Postgres first waits for
// open transactions. If this is cut short, the next writer finds a slot that is ahead of the position.
func (w *Writer) makeSlot(ctx context.Context) error {
	// No more of a transaction that was captured in part will come.
	if err := w.finishDeletions(ctx, (*crdt.LedgerRules).Abandon); err != nil {
		return err
	}
	if err := slot.Drop(ctx, w.conn, w.slot); err != nil {
		return err
	}
	var start pglogrepl.LSN
	var now int64
	var lastMark crdt.Place
	err := w.conn.QueryRow(ctx, "SELECT lsn::text, "+keytable.NowSQL+", (SELECT mark FROM idemesh.marks) FROM pg_create_logical_replication_slot($1, 'pgoutput')", w.slot).
		Scan(&start, &now, &lastMark)
	if err != nil {
		return fmt.Errorf("create slot %s: %w", w.slot, err)
	}
	s := w.newStep()
	s.at.shift = max(s.at.shift, int64(max(s.at.Commit, lastMark))+1-int64(start))
	for _, t := range w.tables {
		at := s.at.of(t)
		s.at.Progress = w.at.progress(t).Resume(crdt.Place(int64(start)+s.at.shift), now)
		at.gap, at.source = s.at.Gap, t.Source
		at.startScan(t.Shape)
	}
	s.at.Gap, s.at.part = crdt.Gap{}, 0
	return s.commit(ctx)
}
