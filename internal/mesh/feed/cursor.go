package feed

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
)

// cursor is a row of idemesh.peers, where each field has its invariant.
type cursor struct {
	own, all                    ledger.Position
	heard, horizon, blind, skew int64
	// resync is why the feed is read from its start, or empty.
	resync              string
	resyncRows, resyncs int64
	recoveryOwed        bool
	// tables has labels, joined by commas.
	tables string
}

//go:embed save_cursor.sql
var saveCursorSQL string

var errRemoved = errors.New("the region has been removed; take it out of the configuration")

func readCursor(ctx context.Context, conn keytable.Querier, region string) (c cursor, err error) {
	ctx, cancel := context.WithTimeout(ctx, db.QuickTimeout)
	defer cancel()
	err = conn.QueryRow(ctx, `SELECT own_epoch, own_seq, own_as_of, all_epoch, all_seq, all_as_of,
			heard, horizon, blind, skew, coalesce(resync, ''), resync_rows, resyncs, recovery_owed, array_to_string(tables, ',')
		FROM idemesh.peers WHERE region = $1`, region).
		Scan(&c.own.Epoch, &c.own.Seq, &c.own.AsOf, &c.all.Epoch, &c.all.Seq, &c.all.AsOf,
			&c.heard, &c.horizon, &c.blind, &c.skew, &c.resync, &c.resyncRows, &c.resyncs, &c.recoveryOwed, &c.tables)
	if errors.Is(err, pgx.ErrNoRows) {
		return c, errRemoved
	} else if err != nil {
		return c, fmt.Errorf("read idemesh.peers: %w", err)
	}
	return c, nil
}

// save reports whether the region is still a peer. All that it had committed when heard was asked for has been merged.
func (c cursor) save(ctx context.Context, w *ledger.Writer, region string, heard marker) (listed bool, err error) {
	var batch pgx.Batch
	batch.Queue(saveCursorSQL, pgx.StrictNamedArgs{
		"region": region, "own_epoch": c.own.Epoch, "own_seq": c.own.Seq, "own_as_of": c.own.AsOf, "all_epoch": c.all.Epoch, "all_seq": c.all.Seq, "all_as_of": c.all.AsOf,
		"heard": c.heard, "horizon": c.horizon, "blind": c.blind, "skew": c.skew, "resync": c.resync, "resync_rows": c.resyncRows, "resyncs": c.resyncs,
		"recovery_owed": c.recoveryOwed, "tables": c.tables, "caught_up": heard.clock, "ago": time.Since(heard.asked).Microseconds(), "refilling": w.Refilling(),
	}).Exec(func(tag pgconn.CommandTag) error {
		listed = tag.RowsAffected() > 0
		return nil
	})
	err = w.Exec(ctx, batch)
	return listed, err
}
