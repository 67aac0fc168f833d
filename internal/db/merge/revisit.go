package merge

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

// NextXidSQL is the id that the next transaction to write will get. It takes none itself.
const NextXidSQL = `(SELECT x::text::bigint + age(xid(x)) FROM pg_snapshot_xmax(pg_current_snapshot()) x)`

const (
	revisitsAtOnce = 500
	revisitEvery   = 250 * time.Millisecond
	// longestIdle bounds the wait of what no position reports: new columns, and keys to forget.
	longestIdle = 5 * time.Second
	// quickLook keeps a slow question out of replication's way. It is slow while an old snapshot keeps many dead rows.
	quickLook = 10 * time.Millisecond
)

// Revisiter merges keys again when their time has come: after a local write to
// a contested key, at the end of a lease, to retry what was set aside, and to
// forget what has expired. One runs in each region. It is not safe for concurrent use.
type Revisiter struct {
	store *Store
	// Once every transaction below watchedXid has ended, so has each one begun before watchedAt.
	watchedAt, watchedXid int64
	queueAsked            bool
	// idle is set if the last step found no key, and none that waits for a time.
	idle bool
}

// NewRevisiter returns a revisiter whose caller runs Step.
func NewRevisiter(s *Store) *Revisiter { return &Revisiter{store: s} }

// Step merges some of the keys that are due, and reports whether more may be.
func (s *Revisiter) Step(ctx context.Context) (more bool, err error) {
	err = s.store.pool.AcquireFunc(ctx, func(pooled *pgxpool.Conn) error {
		conn := pooled.Conn()
		if err := s.fillNewColumns(ctx, conn); err != nil {
			return fmt.Errorf("look for new columns: %w", err)
		}
		if err := s.askAboutQueue(ctx, conn); err != nil {
			return err
		}
		start := time.Now()
		keys, waiting, err := dueKeys(ctx, conn)
		s.idle = len(keys) == 0 && !waiting && time.Since(start) < quickLook
		if err == nil && waiting {
			err = s.watchTransactions(ctx, conn)
		}
		if err != nil || len(keys) == 0 {
			return err
		}
		more = len(keys) >= revisitsAtOnce
		_, err = s.store.run(ctx, conn, revisit(keys))
		return err
	})
	return more, err
}

// AwaitWork returns when it is time for the next step. An idle revisiter does not ask the
// database itself: while markers arrive, each position that is stored asks for it.
func (s *Revisiter) AwaitWork(ctx context.Context) {
	if !s.idle {
		loop.AwaitNext(ctx, revisitEvery)
		return
	}
	s.store.revisiterWaits.Store(true)
	defer s.store.revisiterWaits.Store(false)
	for work, start := false, time.Now(); !work && time.Since(start) < longestIdle; {
		select {
		case work = <-s.store.anyKeyWaits:
		case <-time.After(revisitEvery + revisitEvery/5): // Markers come as often, but not on the dot.
			return
		case <-ctx.Done():
			return
		}
	}
}

// askAboutQueue has the queued items judged again, once: in a table without a state, the first release
// may have queued a mere claim. Were migrate to ask, that release's agent could still be the one to answer.
func (s *Revisiter) askAboutQueue(ctx context.Context, conn *pgx.Conn) error {
	if s.queueAsked || s.store.Table().Mapping.State.Mapped() {
		return nil
	}
	_, err := conn.Exec(ctx, "INSERT INTO idemesh.revisits (key_parts, due) SELECT key_parts, 0 FROM idemesh.compensations WHERE state = 'queued'")
	s.queueAsked = err == nil
	return err
}

// dueKeys also reports whether any key waits for a time on the clock.
func dueKeys(ctx context.Context, conn *pgx.Conn) (keys []keytable.Key, waiting bool, err error) {
	var batch pgx.Batch
	batch.Queue(byIndex.sql)
	batch.Queue(`(SELECT key_parts FROM idemesh.revisits WHERE due <= (SELECT `+keytable.NowSQL+`) ORDER BY due LIMIT $1)
		UNION ALL (SELECT key_parts FROM idemesh.revisits WHERE forget < (SELECT idemesh.horizon()) ORDER BY forget LIMIT $1)`,
		revisitsAtOnce).Query(func(rows pgx.Rows) error {
		keys, err = CollectKeys(rows)
		return err
	})
	batch.Queue("SELECT max(due) IS NOT NULL FROM idemesh.revisits WHERE due IS NOT NULL").QueryRow(func(row pgx.Row) error { return row.Scan(&waiting) })
	err = conn.SendBatch(ctx, &batch).Close()
	return keys, waiting, err
}

// CollectKeys reads rows of one text[] each.
func CollectKeys(rows pgx.Rows) ([]keytable.Key, error) {
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (keytable.Key, error) {
		var parts []string
		err := row.Scan(&parts)
		return keytable.NewKey(parts...), err
	})
}

// oldestTransactionSQL gives the time, the next id and the oldest id still in use. Any role can see these two columns of other roles' sessions.
const oldestTransactionSQL = `SELECT ` + keytable.NowSQL + `, n.next, n.next - greatest(0,
		(SELECT max(greatest(age(backend_xid), age(backend_xmin))) FROM pg_stat_activity
		 WHERE datname = current_database() AND usesysid IS NOT NULL AND pid <> pg_backend_pid()),
		(SELECT max(age(transaction)) FROM pg_prepared_xacts))
		FROM ` + NextXidSQL + ` n (next)`

// watchTransactions advances Store.endedBefore. It holds the merge lock, so every merge with an earlier time has committed.
func (s *Revisiter) watchTransactions(ctx context.Context, conn *pgx.Conn) error {
	oldest := statement{sql: oldestTransactionSQL,
		row: func(values [][]byte) error {
			if number(values[2]) >= s.watchedXid {
				s.store.endedBefore.Store(s.watchedAt)
				s.watchedAt, s.watchedXid = number(values[0]), number(values[1])
			}
			return nil
		}}
	return pipeline(ctx, conn, true, takeTurn, oldest)
}

// fillNewColumns has the rows revisited that hold a value for a column which the table lacked.
func (s *Revisiter) fillNewColumns(ctx context.Context, conn *pgx.Conn) error {
	t := s.store.Table()
	var seen, now *string
	var mapping string
	if err := conn.QueryRow(ctx, "SELECT columns_seen, "+keytable.SignatureSQL(t.OID)+", "+keytable.MappingVersionSQL+" FROM idemesh.region").Scan(&seen, &now, &mapping); err != nil {
		return err
	}
	if now == nil || *now != t.Signature || mapping != s.store.Identity().MappingVersion {
		return s.store.inspect(ctx, conn)
	}
	if seen != nil && *seen == *now {
		return nil
	}
	_, err := conn.Exec(ctx, fmt.Sprintf(`WITH asked AS (
			INSERT INTO idemesh.revisits (key_parts, due) SELECT %s, 0 FROM %s t WHERE t.%s IS NOT NULL)
		UPDATE idemesh.region SET columns_seen = $1`, t.KeyParts("t"), t.SQLName, keytable.ExtraColumn), *now)
	return err
}
