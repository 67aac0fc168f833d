package feed

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db/itemstate"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/db/verdicts"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

// A database that is restored or promoted has lost the end of its history, in which any item may have been made, sent or dismissed.
// It sees that by its lineage, or else by a peer that it has told of more than it has heard.

//go:embed lost_conflicts.sql
var lostConflictsSQL string

// recoveryTimeout bounds each step of a recovery.
const recoveryTimeout = time.Minute

const restoredWarning = "this database was restored or promoted, so open compensations are held; see `idemesh compensations list --state held`"

// checkLineage holds the open items if the database is not the one that the last writer had. It needs no peer.
func (t *term) checkLineage(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, recoveryTimeout)
	defer cancel()
	var stored string
	if err := t.Pool.QueryRow(ctx, "SELECT lineage, idemesh.lineage() FROM idemesh.capture").Scan(&stored, &t.lineage); err != nil || stored == t.lineage {
		return err
	}
	var batch pgx.Batch
	if stored != "" {
		t.Ledger.Logger.Warn(restoredWarning)
		batch.Queue(verdicts.TakeTurn)
		batch.Queue(itemstate.HoldRestored, 0)
		batch.Queue("UPDATE idemesh.peers SET recovery_owed = true, caught_up_at = NULL")
	}
	batch.Queue("UPDATE idemesh.capture SET lineage = $1", t.lineage)
	return pgx.BeginTxFunc(ctx, t.Pool, pgx.TxOptions{AccessMode: pgx.ReadWrite}, func(tx pgx.Tx) error { return tx.SendBatch(ctx, &batch).Close() })
}

// conflictsRequest asks for a page of the conflicts that the caller lost. At and Seq are the place of the last one that it has.
type conflictsRequest struct {
	At             time.Time `json:"at"`
	Seq            int64     `json:"seq"`
	Until          time.Time `json:"until"`
	WithoutWinners bool      `json:"without_winners"`
}

// conflictsPage has no Conflicts after the last page.
type conflictsPage struct {
	Conflicts []byte    `json:"conflicts"`
	At        time.Time `json:"at"`
	Seq       int64     `json:"seq"`
}

func (f *Feeds) serveConflicts(ctx context.Context, from string, r conflictsRequest) (page conflictsPage, err error) {
	err = f.Pool.QueryRow(ctx, lostConflictsSQL, from, r.At, r.Seq, r.Until, r.WithoutWinners).Scan(&page.Conflicts, &page.At, &page.Seq)
	if errors.Is(err, pgx.ErrNoRows) {
		return page, nil
	}
	return page, err
}

// recoverItems holds the open items, and makes the lost ones again from the conflicts that the peer recorded between two
// times of its clock: the last that this database knows, and the last at which the lost history read it. The peer
// keeps the executions of later ones until they are merged here. It must come before the first marker, and is safe to repeat.
func (l *link) recoverItems(ctx context.Context, heard, lostUntil int64) error {
	var batch pgx.Batch
	batch.Queue(verdicts.TakeTurn)
	batch.Queue(itemstate.HoldRestored, lostUntil)
	holding, cancel := context.WithTimeout(ctx, recoveryTimeout)
	defer cancel()
	if err := l.Pool.SendBatch(holding, &batch).Close(); err != nil {
		return fmt.Errorf("hold the open compensations: %w", err)
	}
	l.logger.Warn(restoredWarning)
	for asked := (conflictsRequest{At: time.UnixMicro(heard), Until: time.UnixMicro(lostUntil)}); ; {
		page, err := l.recoverPage(ctx, asked)
		// The loser's row came from this region. The winner's may not fit its encoding.
		if keytable.InClass(err, pgerrcode.DataException) {
			page, err = l.recoverPage(ctx, conflictsRequest{asked.At, asked.Seq, asked.Until, true})
		}
		if err != nil {
			return fmt.Errorf("recover compensations from the conflicts in %s: %w", l.peer, err)
		}
		if page.Conflicts == nil {
			return nil
		}
		asked.At, asked.Seq = page.At, page.Seq
	}
}

func (l *link) recoverPage(ctx context.Context, asked conflictsRequest) (conflictsPage, error) {
	ctx, cancel := context.WithTimeout(ctx, recoveryTimeout)
	defer cancel()
	page, err := peer.Call[conflictsPage](ctx, l.Node, l.peer, conflictsCall, asked)
	if err != nil || page.Conflicts == nil {
		return page, err
	}
	var keys []keytable.Key
	var batch pgx.Batch
	batch.Queue(verdicts.TakeTurn)
	batch.Queue(itemstate.Recover, l.peer, string(page.Conflicts)).Query(func(rows pgx.Rows) (err error) {
		keys, err = keytable.CollectKeys(rows)
		return err
	})
	if err := l.Pool.SendBatch(ctx, &batch).Close(); err != nil {
		return page, err
	}
	// A record may be out of date.
	again := make([]ledger.Incoming, len(keys))
	for i, key := range keys {
		again[i].Key = key
	}
	return page, l.do(ctx, func(ctx context.Context, w *ledger.Writer) error { return w.Merge(ctx, again) })
}
