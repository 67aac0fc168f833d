package feed

import (
	"context"
	_ "embed"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
)

// cursor is a row of idemesh.feeds, where each field has its invariant.
type cursor struct {
	own, all            ledger.Position
	heard, acknowledged int64
}

//go:embed save_cursor.sql
var saveCursorSQL string

func readCursor(ctx context.Context, conn keytable.Querier, region string) (c cursor, err error) {
	err = conn.QueryRow(ctx, "SELECT own_epoch, own_seq, all_epoch, all_seq, heard, acknowledged FROM idemesh.feeds WHERE region = $1", region).
		Scan(&c.own.Epoch, &c.own.Seq, &c.all.Epoch, &c.all.Seq, &c.heard, &c.acknowledged)
	if errors.Is(err, pgx.ErrNoRows) {
		return cursor{}, nil
	}
	return c, err
}

func (c cursor) save(ctx context.Context, w *ledger.Writer, region string) error {
	return w.Exec(ctx, saveCursorSQL, pgx.StrictNamedArgs{
		"region": region, "own_epoch": c.own.Epoch, "own_seq": c.own.Seq, "all_epoch": c.all.Epoch, "all_seq": c.all.Seq,
		"heard": c.heard, "acknowledged": c.acknowledged,
	})
}
