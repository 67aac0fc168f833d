package ledger

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

// Wake ends the wait of [Writer.Step] or [Writer.Read], now or the next time. Any goroutine may call it.
func (w *Writer) Wake() { loop.Offer(w.reader.ready, struct{}{}) }

// Table returns the application's table, as it was last inspected.
func (w *Writer) Table() *keytable.Table { return w.table.Table }

// Exec commits a statement on a table beside the ledger, unless another writer has taken over.
func (w *Writer) Exec(ctx context.Context, sql string, args pgx.StrictNamedArgs) error {
	s := w.newStep()
	s.batch.Queue(sql, args)
	return s.commit(ctx)
}
