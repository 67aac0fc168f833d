// Package ledger keeps a region's ledger in Postgres: the newest version of every execution, beside an
// application's table that it does not change. It reads the region's own WAL, compares the table where
// the WAL has a gap, and merges other regions' versions. What each of those means is decided in package crdt.
package ledger

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

const (
	// tick is how often a writer looks up while a key or a scan is waiting.
	tick = 50 * time.Millisecond
	// watchInterval is how often it looks at the catalog and the horizon.
	watchInterval = time.Second
	// skewJitter is how far two measurements of the same clocks may lie apart.
	skewJitter = 10 * time.Millisecond
	// clockStep is more than two commits' times are ever out of order by on a steady clock.
	clockStep = 10 * time.Second
)

// Options describes a region.
type Options struct {
	URL    string
	Region string
	Lease  time.Duration
	// Remember, if not zero, says that there is a provider to ask. It is how long a key is kept past the horizon.
	Remember time.Duration
	// SettleAfter is how long after a result its effect can still appear there.
	SettleAfter time.Duration
	// Reconciles also keeps a key until the agent has reconciled past its end. Otherwise an effect whose row was lost would look merely old.
	Reconciles bool
	// Committed is called on the writer's goroutine after each commit. Its own versions are durable by then, and must not leave the region earlier.
	Committed func(Commit)
	Logger    *slog.Logger
}

// Writer is the one process that writes a region's ledger. It is not safe for concurrent use.
// After any error it must be closed. The next one goes on from the last commit.
type Writer struct {
	options Options
	conn    *pgx.Conn
	slot    string
	reader  *reader
	tables  []*followed
	at      position
	// stored is at as the database has it. Capture passes idemesh's own transactions without a commit.
	stored position
	// durableSeq is at.seq as of the last commit that no crash can undo.
	durableSeq int64
	// sql is conn's session, and wal the reader's.
	sql, wal session
	// requested is set from when capture has passed a request until that is served. served is the position before then.
	requested bool
	served    position
	// ownHorizon and blind are as the database last gave them.
	ownHorizon, blind int64
	// judgedSkew is the least by which the clocks differed when a queued item was last judged.
	judgedSkew int64
	// refilling is set from when a scan finds a result missing until it has been put back.
	refilling bool
	// lockedOut is why the last merge could not lock the table, or nil.
	lockedOut error
	prepared  preparedNames
	// merges says, by their marks, which rows some merges have written that capture has yet to pass.
	merges map[crdt.Place]map[keytable.Key]bool

	// nextDue is no later than the first time at which a key is due.
	nextDue int64
	// clockRead is when capture's clock was last set.
	clockRead time.Time
	// lastMark is that of the writer's last transaction that had one.
	lastMark  crdt.Place
	nextWatch time.Time
}

// Open takes over a region's ledger, and begins to read its slot. If there is
// no slot that goes on from the ledger, it makes one, and a scan fills the gap.
func Open(ctx context.Context, options Options) (*Writer, error) {
	config, err := db.ConnConfig(options.URL)
	if err != nil {
		return nil, err
	}
	maps.Copy(config.RuntimeParams, writerSettings)
	w := &Writer{options: options, requested: true, prepared: preparedNames{}, merges: map[crdt.Place]map[keytable.Key]bool{}}
	if w.conn, err = db.Dial(ctx, config); err != nil {
		return nil, err
	}
	if err = w.sql.open(ctx, w.conn); err == nil {
		err = w.Watch(ctx, func(ctx context.Context) error {
			return slot.UnlessPaused(ctx, w.conn, func() error { return w.open(ctx) })
		})
	}
	if err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

func (w *Writer) open(ctx context.Context) error {
	err := w.conn.QueryRow(ctx, "SELECT "+keytable.SlotNameSQL).Scan(&w.slot)
	if err != nil {
		return err
	}
	if err := endEarlierWriters(ctx, w.conn); err != nil {
		return err
	}
	err = db.Confirmed(w.conn.PgConn(), func() (err error) {
		w.at, err = takePosition(ctx, w.conn)
		return err
	})
	if err != nil {
		return err
	}
	w.stored, w.durableSeq = w.at, w.at.seq
	if err := w.follow(ctx); err != nil {
		return err
	}
	if err := w.ReadPeers(ctx); err != nil {
		return err
	}
	if err := w.importEarlier(ctx); err != nil {
		return err
	}
	// Postgres may not know yet that the last writer is dead.
	if err := slot.Free(ctx, w.conn, w.slot); err != nil {
		return err
	}
	gap, err := w.findGap(ctx)
	if err != nil {
		return err
	}
	if gap != "" {
		w.options.Logger.Info("comparing the table with the ledger", "reason", gap)
		if err := w.makeSlot(ctx); err != nil {
			return err
		}
	}
	if err := w.watchCatalog(ctx); err != nil {
		return err
	}
	w.reader, err = startReader(ctx, w.options.URL, w.slot, w.at, &w.wal)
	return err
}

// Close ends the writer's connections.
func (w *Writer) Close() {
	if w.reader != nil {
		w.reader.stop()
	}
	db.Close(w.conn)
}

// Progress is how far capture has read.
func (w *Writer) Progress() crdt.Progress { return w.at.Progress }

// Tables returns the application's tables by their labels, as they were last inspected.
func (w *Writer) Tables() map[string]*keytable.Table {
	tables := make(map[string]*keytable.Table, len(w.tables))
	for _, t := range w.tables {
		tables[t.Label()] = t.Table
	}
	return tables
}

// Refilling reports whether the table is known to lack results that the ledger holds.
func (w *Writer) Refilling() bool { return w.refilling }

// Wake ends the wait of [Writer.Step] or [Writer.Read], now or the next time. Any goroutine may call it.
func (w *Writer) Wake() { loop.Offer(w.reader.ready, struct{}{}) }

// Exec commits statements on the tables beside the ledger, unless another writer has taken over.
func (w *Writer) Exec(ctx context.Context, batch pgx.Batch) error {
	s := w.newStep()
	s.batch = batch
	return s.commit(ctx)
}

// Step captures what the slot has, waiting a moment if that is nothing, and then does what has become due.
func (w *Writer) Step(ctx context.Context) error {
	changes, err := w.Read(ctx)
	if err != nil {
		return err
	}
	if err := w.Capture(ctx, changes); err != nil {
		return err
	}
	return w.Tend(ctx)
}

// Read returns the next changes of the WAL, at most a batch. It returns none if other work may have become due first.
func (w *Writer) Read(ctx context.Context) ([]Change, error) {
	w.sql.hear()
	patience := time.Until(w.nextWatch)
	if w.Scanning() || w.requested || w.nextDue-w.at.Clock < 2*watchInterval.Microseconds() {
		patience = tick
	}
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-w.reader.ready:
	case <-time.After(patience):
	}
	return w.reader.take()
}

// Tend does one round of the work that the WAL does not bring: keys that are due, and the scan.
func (w *Writer) Tend(ctx context.Context) error {
	if !time.Now().Before(w.nextWatch) {
		if err := errors.Join(w.watchCatalog(ctx), w.ReadPeers(ctx)); err != nil {
			return err
		}
	}
	for _, t := range w.tables {
		if err := w.forget(ctx, t); err != nil {
			return err
		}
		if seen := t.sighting; seen != nil && w.at.Passed >= seen.mark.place {
			t.sighting = nil
			if err := w.takeIn(ctx, t, seen); err != nil {
				return err
			}
		}
	}
	if err := w.tendDueKeys(ctx); err != nil {
		return err
	}
	if w.find(func(t *followed) bool { return t.sighting != nil }) == nil {
		w.refilling = w.refilling && (w.Scanning() || w.nextDue <= w.at.Clock)
	}
	for _, t := range w.tables {
		if err := w.tryLook(ctx, t, w.lookFurther); err != nil {
			return err
		}
	}
	return nil
}

// forget merges a batch of the keys that the horizon has passed.
func (w *Writer) forget(ctx context.Context, t *followed) error {
	if !t.forgetting {
		return nil
	}
	count, err := w.mergeWhere(ctx, t, "forget < $2", t.horizon)
	t.forgetting = count == batchKeys
	if t.forgetting {
		w.Wake()
	}
	return err
}

const tableHorizonSQL = `SELECT horizon, EXISTS (SELECT FROM idemesh.ledger WHERE table_id = $2 AND forget < horizon) FROM (
	SELECT coalesce(least(idemesh.table_horizon($1),
		(SELECT (date_part('epoch', reached) * 1000000)::bigint FROM idemesh.reconciliations WHERE table_id = $2 AND by_agent AND $3)), 0) - $4 OFFSET 0) h (horizon)`

// ReadPeers takes in the horizons, and how far the clocks differ. The writer does so every second.
func (w *Writer) ReadPeers(ctx context.Context) error {
	var skew int64
	var reads, batch pgx.Batch
	reads.Queue("SELECT idemesh.own_horizon(), " + BlindSQL + ", coalesce(max(skew), 0) FROM idemesh.peers").
		QueryRow(func(row pgx.Row) error { return row.Scan(&w.ownHorizon, &w.blind, &skew) })
	for _, t := range w.tables {
		reads.Queue(tableHorizonSQL, t.Label(), t.identity.TableID, w.options.Reconciles && t.Mapping.Effect != "", w.remembers(t).Microseconds()).QueryRow(func(row pgx.Row) error {
			t.rules.Skew = skew
			return row.Scan(&t.horizon, &t.forgetting)
		})
	}
	err := w.conn.SendBatch(ctx, &reads).Close()
	w.judgedSkew = min(w.judgedSkew, skew)
	if err != nil || skew <= w.judgedSkew+skewJitter.Microseconds() {
		return err
	}
	// A rival that a third region passed on was judged before its clock was measured. The gate holds a key that is due.
	w.judgedSkew, w.nextDue = skew, 0
	batch.Queue(`UPDATE idemesh.ledger SET waits = 'merge', due = 0 WHERE coalesce(waits, 'merge') = 'merge' AND (table_id, key_hash) IN (
		SELECT idemesh.table_id(key_parts), idemesh.key_hash(key_parts) FROM idemesh.compensations WHERE state = 'queued' AND reason = 'plain')`)
	return w.Exec(ctx, batch)
}

// tryLook looks at a table unless an earlier look still waits. It lets capture go on while the table is locked or hidden.
func (w *Writer) tryLook(ctx context.Context, t *followed, look func(context.Context, *followed) error) error {
	if t.sighting != nil || time.Now().Before(t.nextLook) {
		return nil
	}
	err := look(ctx, t)
	if !errors.Is(err, errHidden) && keytable.SQLState(err) != pgerrcode.LockNotAvailable {
		return err
	}
	w.options.Logger.Warn("cannot compare the table with the ledger; retrying", "table", t.Label(), "error", err.Error())
	t.nextLook = time.Now().Add(watchInterval)
	return nil
}
