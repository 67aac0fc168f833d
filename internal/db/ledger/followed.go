package ledger

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// followed is one of the tables that a writer captures. They stay the same until it is closed.
type followed struct {
	*table
	// n is its place in Writer.tables.
	n int
	// horizon is as the database last gave it.
	horizon int64
	// forgetting is set while there may be keys that the horizon has passed.
	forgetting bool

	// sighting is the one look that waits for capture, or nil.
	sighting *sighting
	// unseen are the transactions that have changed or deleted rows during a scan, and that no look has seen yet.
	unseen []crdt.Tx
	// scanXid is an id above those of the transactions that a waiting scan must see end, or 0.
	scanXid int64
	// scanLimit is how many rows the scan asks for next.
	scanLimit int
	// nextLook is when to try again after a look that failed.
	nextLook time.Time
}

// tableOf returns nil for a key of a table that this region does not have.
func (w *Writer) tableOf(key keytable.Key) *followed {
	label := key.Label()
	return w.find(func(t *followed) bool { return t.Label() == label })
}

func (w *Writer) find(is func(*followed) bool) *followed {
	if at := slices.IndexFunc(w.tables, is); at >= 0 {
		return w.tables[at]
	}
	return nil
}

// remembers is how long a table's keys are kept past the horizon. It is 0 unless the provider is asked about them.
func (w *Writer) remembers(t *followed) time.Duration {
	if t.Mapping.Effect == "" {
		return 0
	}
	return w.options.Remember
}

// dropRemovedSQL leaves the items, which are a record of what was done.
const dropRemovedSQL = `DELETE FROM idemesh.ledger WHERE table_id = ANY (ARRAY(SELECT id FROM idemesh.removed_tables));
	DELETE FROM idemesh.retired WHERE table_id = ANY (ARRAY(SELECT id FROM idemesh.removed_tables))`

// startOverSQL has every peer's feed read from its start, since its versions of a table that was not here have been passed over.
const startOverSQL = `UPDATE idemesh.peers SET (own_epoch, own_seq, own_as_of, all_epoch, all_seq, all_as_of, caught_up_at) = ('', 0, 0, '', 0, 0, NULL),
	resync = 'a table was added', resync_rows = 0, resyncs = resyncs + 1 WHERE own_epoch <> ''`

// follow inspects the position's tables, and takes up those that have been added.
func (w *Writer) follow(ctx context.Context) error {
	if _, err := w.conn.Exec(ctx, dropRemovedSQL); err != nil {
		return err
	}
	s := w.newStep()
	for n, at := range w.at.tables {
		t, err := inspect(ctx, w.conn, w.options, at.label)
		if err != nil {
			return err
		} else if t.identity.TableID != at.id {
			return errOtherTables
		}
		w.tables = append(w.tables, &followed{table: t, n: n})
		if at.source == "" {
			s.at.tables[n].source = t.Source
			s.batch.Queue(startOverSQL)
		}
	}
	if s.batch.Len() == 0 {
		return nil
	}
	return s.commit(ctx)
}

var (
	errOtherTables   = errors.New("a table was added or removed, so capture starts again")
	errSourceChanged = errors.New("the table, its id or its publication has changed, so the next writer makes a new slot and compares the table with the ledger")
)

// checkTables fails if the database no longer has just the writer's tables.
func (w *Writer) checkTables(ctx context.Context) error {
	rows, _ := w.conn.Query(ctx, "SELECT id FROM idemesh.tables ORDER BY id")
	ids, err := pgx.CollectRows(rows, pgx.RowTo[int16])
	if err == nil && !slices.EqualFunc(ids, w.at.tables, func(id int16, t tablePosition) bool { return id == t.id }) {
		return errOtherTables
	}
	return err
}

// checkSource fails if what the slot has given may not fit the ledger.
func (w *Writer) checkSource(ctx context.Context, t *followed) error {
	now, err := readCatalog(ctx, w.conn, t.table)
	if err == nil && now.Source != w.at.of(t).source {
		return errSourceChanged
	}
	return err
}

// watchCatalog starts a scan of each table whose shape has changed.
func (w *Writer) watchCatalog(ctx context.Context) error {
	w.nextWatch = time.Now().Add(watchInterval)
	if err := w.checkTables(ctx); err != nil {
		return err
	}
	for _, t := range w.tables {
		if err := w.watchShape(ctx, t); err != nil {
			return err
		}
	}
	return nil
}

func (w *Writer) watchShape(ctx context.Context, t *followed) error {
	now, err := readCatalog(ctx, w.conn, t.table)
	at := w.at.of(t)
	if err != nil || now.Source == at.source && now.Shape == at.shape && now.Shape == t.Shape {
		return err
	}
	changed, err := inspect(ctx, w.conn, w.options, t.Label())
	if err != nil {
		return err
	}
	t.table = changed
	if t.Source != at.source {
		return errSourceChanged
	}
	s := w.newStep()
	s.at.of(t).startScan(t.Shape)
	s.batch.Queue(t.NoteColumnsSQL())
	t.sighting, w.nextDue = nil, 0
	// The table may now take the rows that it refused.
	s.batch.Queue("UPDATE idemesh.ledger SET due = 0 WHERE table_id = $1 AND waits = 'merge'", at.id)
	return s.commit(ctx)
}
