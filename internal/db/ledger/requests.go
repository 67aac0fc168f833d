package ledger

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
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

// Marker is [Writer.Mark] for any process. It need only reach the local disk, where capture reads it.
func Marker(ctx context.Context, conn keytable.Querier) (mark crdt.Place, err error) {
	err = conn.QueryRow(ctx, `UPDATE idemesh.marks SET mark = (pg_current_wal_insert_lsn() - '0/0')::bigint + (SELECT shift FROM idemesh.capture)
		WHERE set_config('synchronous_commit', 'local', true) IS NOT NULL RETURNING mark`).Scan(&mark)
	if err != nil {
		return 0, fmt.Errorf("write a marker: %w", err)
	}
	return mark, nil
}
