package ledger

import (
	"context"
	"fmt"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// mark is the place of one of the writer's own transactions, which capture meets in the WAL.
type mark struct {
	place crdt.Place
	// xid is that transaction's id. Any with a higher one commits after place.
	xid int64
}

const markSQL = "UPDATE idemesh.marks SET mark = (pg_current_wal_insert_lsn() - '0/0')::bigint + (SELECT shift FROM idemesh.capture)"

// writeMark must be the first write of its transaction.
func (w *Writer) writeMark(ctx context.Context) (m mark, err error) {
	err = w.conn.QueryRow(ctx, markSQL+" RETURNING mark, pg_current_xact_id()::text::bigint").Scan(&m.place, &m.xid)
	if err != nil {
		return m, fmt.Errorf("mark a place in the WAL: %w", err)
	}
	w.lastMark = m.place
	return m, nil
}

// Mark returns a place that capture has passed once it has read every commit made so far.
func (w *Writer) Mark(ctx context.Context) (crdt.Place, error) {
	m, err := w.writeMark(ctx)
	return m.place, err
}

// MarkerSQL is [Writer.Mark] for any process. It need only reach the local disk, where capture reads it.
const MarkerSQL = markSQL + " WHERE set_config('synchronous_commit', 'local', true) IS NOT NULL RETURNING mark"

// PublishedSQL is false if the publication has changed since the writer looked. A mark may then pass while a table's writes do not.
const PublishedSQL = `NOT EXISTS (SELECT FROM idemesh.tables WHERE source <> '' AND 3 <> (
	SELECT count(*) FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid
	WHERE p.pubname = '` + keytable.Publication + `' AND concat(p.xmin, '.', r.oid) = ANY (string_to_array(source, ' '))))`
