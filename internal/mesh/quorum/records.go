package quorum

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
)

const (
	storedSQL = `SELECT ` + entryColumns + `, coalesce(step, ''), coalesce(incarnation, 0) FROM idemesh.quorum_grants `
	// notEnded is spelled as in the index quorum_grants_by_step.
	notEnded   = `round < 2147483647`
	setStepSQL = `UPDATE idemesh.quorum_grants SET step = nullif($3, '') WHERE key = $1 AND execution = $2`

	// recentStarts is how long before a loss a bid may have started and still have been writing its row.
	recentStarts = time.Minute
)

// ErrAbandoned means that a bid was freed, or its database replaced, before it could start. Bid again.
var ErrAbandoned = errors.New("the key's grant was given up before its request could start")

// stored is a grant and, if it is this region's own, its record.
type stored struct {
	entry
	protocol.Record
}

func scanStored(row pgx.CollectableRow) (s stored, err error) {
	err = s.scan(row, &s.Step, &s.Incarnation)
	return s, err
}

// queueStored appends to found the grants that the rest of a query selects.
func queueStored(b *pgx.Batch, found *[]stored, rest string, args ...any) {
	b.Queue(storedSQL+rest, args...).Query(func(rows pgx.Rows) (err error) {
		*found, err = pgx.AppendRows(*found, rows, scanStored)
		return err
	})
}

// read returns the seat and some grants, from one server.
func (bk book) read(ctx context.Context, rest string, args ...any) (own seat, found []stored, err error) {
	var b pgx.Batch
	b.Queue(`SELECT set_config('enable_seqscan', 'off', true)`) // The plan outlasts the time when the table is small.
	queueStored(&b, &found, rest, args...)
	b.Queue(seatSQL).QueryRow(own.scan)
	if err = db.Patiently(ctx, func() error { return bk.pool.SendBatch(ctx, &b).Close() }); err != nil {
		err = fmt.Errorf("read grants: %w", err)
	}
	return own, found, err
}

// Start records that the hold is used, and commits that together with what claim
// writes. claim may be nil. After an error nothing may run: call [Hold.Abandon].
func (h *Hold) Start(ctx context.Context, claim func(pgx.Tx) error) error {
	conn, err := db.Acquire(ctx, h.voters.options.Pool)
	if err != nil {
		return err
	}
	defer conn.Release()
	return db.Confirmed(conn.Conn().PgConn(), func() error { return h.start(ctx, conn.Conn(), claim) })
}

func (h *Hold) start(ctx context.Context, conn *pgx.Conn, claim func(pgx.Tx) error) error {
	return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
		var (
			own   seat
			found []stored
			b     pgx.Batch
		)
		b.Queue(beginDurable)
		queueStored(&b, &found, `WHERE key = $1 AND execution = $2 FOR NO KEY UPDATE`, h.bid.Key, h.bid.Execution)
		b.Queue(seatSQL).QueryRow(own.scan)
		b.Queue(`UPDATE idemesh.quorum_grants SET step = 'started', claimed_at = CASE WHEN $3 THEN clock_timestamp() END WHERE key = $1 AND execution = $2`,
			h.bid.Key, h.bid.Execution, claim != nil)
		switch err := tx.SendBatch(ctx, &b).Close(); {
		case err != nil:
			return err
		case len(found) == 0 || found[0].HasEnded() || own.restarted() || !own.standing.MayStart(found[0].Record):
			return ErrAbandoned
		case claim == nil:
			return nil
		}
		return claim(tx)
	})
}

// Abandon records that the hold's request surely did not run, and commits that together with
// what unclaim writes. It waits for a Start whose outcome was not heard. From then on
// the agent frees the key, should [Hold.Release] not get to it.
func (h *Hold) Abandon(ctx context.Context, unclaim func(pgx.Tx) error) error {
	return pgx.BeginFunc(ctx, h.voters.options.Pool, func(tx pgx.Tx) error {
		var b pgx.Batch
		b.Queue(beginDurable)
		b.Queue(setStepSQL, h.bid.Key, h.bid.Execution, protocol.Abandoned)
		if err := tx.SendBatch(ctx, &b).Close(); err != nil {
			return err
		}
		return unclaim(tx)
	})
}

// abandon makes sure that the open bids from before a time, or from before this start of Postgres, can no longer
// start. It returns the messages that free those that never ran, and leaves the others Unchecked.
func (bk book) abandon(ctx context.Context, before time.Time) (unused []entry, err error) {
	var (
		own   seat
		found []stored
	)
	err = bk.transact(ctx, func(b *pgx.Batch) {
		b.Queue(`SELECT pg_advisory_xact_lock_shared(` + seatLock + `)`)
		b.Queue(seatSQL).QueryRow(own.scan)
		// A bid that is locked is about to start.
		queueStored(b, &found, `WHERE step IN ('open', 'abandoned') AND `+notEnded+`
			AND execution < greatest($1, lpad(to_hex((extract(epoch FROM pg_postmaster_start_time()) * 1000000)::bigint), 13, '0'))
			LIMIT $2 FOR NO KEY UPDATE SKIP LOCKED`, executionsFrom(before), pageSize)
	}, func(b *pgx.Batch) {
		for _, s := range found {
			switch own.shown().Fate(s.Record) {
			case protocol.NotStarted:
				b.Queue(setStepSQL, s.Key, s.Execution, protocol.Abandoned)
				unused = append(unused, s.ended())
			case protocol.MayBeLost:
				b.Queue(setStepSQL, s.Key, s.Execution, protocol.Unchecked)
			}
		}
	})
	if err != nil {
		return nil, err
	}
	return unused, nil
}

// uncheckRecent has the last bids that started before a loss checked for their rows.
// Older ones are checked when a request asks for them.
func (bk book) uncheckRecent(ctx context.Context) error {
	const started = `step = 'started' AND ` + notEnded
	var newest *string
	err := bk.pool.QueryRow(ctx, `SELECT max(execution) FROM idemesh.quorum_grants WHERE `+started).Scan(&newest)
	if err == nil && newest != nil {
		_, err = bk.pool.Exec(ctx, `UPDATE idemesh.quorum_grants SET step = 'unchecked' WHERE `+started+` AND execution >= $1`,
			executionsFrom(startOf(*newest).Add(-recentStarts)))
	}
	if err != nil {
		return fmt.Errorf("mark the bids that may have been lost: %w", err)
	}
	return nil
}

// move gives grants another step, each only if it has not changed since it was read. It returns how many it moved.
func (bk book) move(ctx context.Context, to protocol.Step, grants ...stored) (moved int64, err error) {
	if len(grants) == 0 {
		return 0, nil
	}
	keys, executions, steps := make([]string, len(grants)), make([]string, len(grants)), make([]string, len(grants))
	for i, s := range grants {
		keys[i], executions[i], steps[i] = string(s.Key), s.Execution, string(s.Step)
	}
	tag, err := bk.pool.Exec(ctx, `UPDATE idemesh.quorum_grants g SET step = nullif($1, '')
		FROM unnest($2::text[], $3::text[], $4::text[]) was (key, execution, step)
		WHERE (g.key, g.execution, coalesce(g.step, '')) = (was.key, was.execution, was.step) AND `+notEnded, to, keys, executions, steps)
	return tag.RowsAffected(), err
}
