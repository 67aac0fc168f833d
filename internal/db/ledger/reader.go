package ledger

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

const (
	statusInterval = time.Second
	// passOverAfter is how much WAL of other tables is worth a commit, so that the slot lets go of it.
	passOverAfter = 1 << 20
)

// reader owns the replication connection. Its goroutine reads ahead of the writer by at most one batch.
type reader struct {
	conn    *pgconn.PgConn
	session *session
	decoder decoder
	pacer   pacer
	// durable is how far the slot may be confirmed.
	durable atomic.Uint64
	// received is the end of the WAL that has been sent, and handed that of what the writer has been given.
	received, handed, confirmed pglogrepl.LSN
	nextStatus                  time.Time

	// ready is signalled when there is something to take, and taken when there is room again.
	ready, taken chan struct{}
	stop         func()

	mu      sync.Mutex
	changes []Change
	size    int
	// whole is how many of the changes belong to whole transactions.
	whole int
	// due is when the writer is to take those, or zero if there are none.
	due time.Time
	// ready has yet to be signalled if untold is set. Otherwise alarm does so.
	untold bool
	alarm  *time.Timer
	err    error
}

func startReader(ctx context.Context, url, name string, at position, watched *session) (*reader, error) {
	config, err := db.ConnConfig(url)
	if err != nil {
		return nil, err
	}
	config.RuntimeParams["replication"] = "database"
	r := &reader{
		session: watched, decoder: decoder{shift: at.shift, relations: map[uint32]relation{}}, handed: at.lsn(),
		ready: make(chan struct{}, 1), taken: make(chan struct{}, 1),
	}
	r.pacer.drained = r.tell
	config.DialFunc = r.pacer.wrap(config.DialFunc)
	conn, err := db.Dial(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("open a replication connection, which a pooler cannot carry: %w", err)
	}
	r.conn = conn.PgConn()
	r.durable.Store(uint64(at.lsn()))
	r.alarm = time.AfterFunc(0, func() { loop.Offer(r.ready, struct{}{}) })
	if err = watched.open(ctx, conn); err == nil {
		err = pglogrepl.StartReplication(ctx, r.conn, name, at.lsn(), pglogrepl.StartReplicationOptions{
			PluginArgs: []string{"proto_version '1'", "publication_names '" + keytable.Publication + "'"},
		})
	}
	if err != nil {
		db.Close(r.conn)
		return nil, fmt.Errorf("read slot %s: %w", name, err)
	}
	stopping, stopped := make(chan struct{}), make(chan struct{})
	r.stop = sync.OnceFunc(func() {
		close(stopping)
		_ = r.conn.Conn().Close() // Cheaper than a context on each of many small reads.
		<-stopped
	})
	go func() {
		defer close(stopped)
		err := r.run(stopping)
		db.Close(r.conn)
		r.mu.Lock()
		defer r.mu.Unlock()
		r.err = fmt.Errorf("read slot %s: %w", name, err)
		loop.Offer(r.ready, struct{}{})
	}()
	return r, nil
}

// take returns the whole transactions that have been read, or a part of one that fills a batch.
func (r *reader) take() ([]Change, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	count := r.whole
	if r.size < batchBytes && r.err == nil && time.Now().Before(r.due) {
		return nil, nil
	}
	if count == 0 && r.size >= batchBytes {
		count = len(r.changes)
	}
	if count == 0 {
		return nil, r.err
	}
	changes := r.changes[:count]
	r.changes, r.size, r.whole, r.due = append([]Change(nil), r.changes[count:]...), 0, 0, time.Time{}
	for i := range r.changes {
		r.size += r.changes[i].size()
	}
	if r.size >= batchBytes || r.err != nil {
		loop.Offer(r.ready, struct{}{})
	}
	loop.Offer(r.taken, struct{}{})
	return changes, nil
}

func (r *reader) put(c Change) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.changes, r.size = append(r.changes, c), r.size+c.size()
	if r.size >= batchBytes {
		loop.Offer(r.ready, struct{}{})
	}
	if c.kind < committed {
		return
	}
	r.whole, r.handed = len(r.changes), pglogrepl.LSN(int64(c.Tx.Commit)-r.decoder.shift)
	switch now := time.Now(); {
	case c.mark == 0 || c.n == 0 || c.requests:
		r.due, r.untold = now, true
		r.pacer.count(now)
	case r.due.IsZero(): // A merge seldom brings anything to capture, so it waits to share a commit.
		r.due = now.Add(tick)
		r.alarm.Reset(tick)
	}
}

// tell wakes the writer once for all the transactions that one read has brought.
func (r *reader) tell() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.untold {
		r.untold = false
		loop.Offer(r.ready, struct{}{})
	}
}

func (r *reader) full() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.size >= batchBytes
}

func (r *reader) run(stopping <-chan struct{}) error {
	for {
		// However long the writer is busy, the sender must not time out.
		if !time.Now().Before(r.nextStatus) {
			if err := r.sendStatus(); err != nil {
				return err
			}
		}
		if r.full() {
			select {
			case <-stopping:
				return context.Canceled
			case <-r.taken:
			case <-time.After(time.Until(r.nextStatus)):
			}
			r.session.hear() // It is not the server that is quiet.
			continue
		}
		message, err := r.conn.ReceiveMessage(context.Background()) // The deadline and stop end it.
		switch m := message.(type) {
		case *pgproto3.CopyData:
			r.session.hear()
			err = r.receive(m.Data)
		case *pgproto3.ErrorResponse:
			err = pgconn.ErrorResponseToPgError(m)
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			err = errors.New("the server ended the stream")
		}
		if err != nil && !pgconn.Timeout(err) {
			return err
		}
	}
}

func (r *reader) receive(data []byte) error {
	if data[0] == pglogrepl.XLogDataByteID {
		wal, err := pglogrepl.ParseXLogData(data[1:])
		if err != nil {
			return err
		}
		change, err := r.decoder.decode(wal.WALStart, wal.WALData)
		if change != nil {
			r.put(*change)
		}
		return err
	}
	keepalive, err := pglogrepl.ParsePrimaryKeepaliveMessage(data[1:])
	if err != nil {
		return err
	}
	if r.received = keepalive.ServerWALEnd; r.decoder.open.Tx.Commit == 0 && r.received > r.handed+passOverAfter {
		passed := Change{kind: passedOver}
		passed.Tx.Commit = r.decoder.place(r.received)
		r.put(passed)
	}
	if keepalive.ReplyRequested {
		return r.sendStatus()
	}
	return nil
}

// sendStatus lets the slot move on. Postgres takes any sender whose last status gave a flushed position
// for a synchronous standby, if synchronous_standby_names matches it, and that setting can change at any time.
// So the position given is one that the real standbys have confirmed already, which releases no commit.
// And a status that gives none follows in the same write, so that no commit waits for this reader.
func (r *reader) sendStatus() error {
	r.nextStatus = time.Now().Add(loop.UntilNext(statusInterval))
	if durable := pglogrepl.LSN(r.durable.Load()); durable > r.confirmed {
		r.conn.Frontend().Send(slot.Status(durable, durable, false))
		r.confirmed = durable
	}
	// A server that is shutting down waits until all that it has sent is reported as written.
	r.conn.Frontend().Send(slot.Status(r.received, 0, r.session.quiet() > hungAfter/4))
	socket := r.conn.Conn()
	return errors.Join(socket.SetWriteDeadline(time.Now().Add(db.QuickTimeout)), r.conn.Frontend().Flush(), socket.SetReadDeadline(r.nextStatus))
}
