package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/table"
)

// ErrCheckpoint means that a checkpoint's statement matched no row.
var ErrCheckpoint = errors.New("the position no longer applies")

var errRaced = errors.New("the application kept changing the row")

// Checkpoint is a statement that commits with the last rows of a batch. It must write a row.
type Checkpoint struct {
	SQL string
	// Args, which are all text, are taken after the transaction has begun.
	Args func() []string
	// Durable waits for the disk, which also makes all earlier merges durable.
	Durable bool
}

// job is some keys to merge.
type job struct {
	entries []entry
	from    string
	// revisiting replaces the keys' revisits, where a merge of new versions only adds to them.
	revisiting bool
	checkpoint *Checkpoint
}

func revisit(keys []table.Key) job {
	j := job{revisiting: true}
	for _, key := range slices.Compact(slices.Sorted(slices.Values(keys))) {
		j.entries = append(j.entries, entry{key: key})
	}
	return j
}

// Apply merges a batch over a connection made from ConnConfig. Rows that
// cannot be stored are set aside. Merging is idempotent, so after any error
// the caller repeats all that followed its last checkpoint.
func (s *Store) Apply(ctx context.Context, conn *pgx.Conn, batch *Batch, checkpoint *Checkpoint) error {
	_, err := s.run(ctx, conn, job{entries: batch.entries, from: batch.From, checkpoint: checkpoint})
	return err
}

// run merges a job in one transaction if it can. If some row is at fault it
// halves the job until that row is alone, and sets it aside.
func (s *Store) run(ctx context.Context, conn *pgx.Conn, j job) (setAside int, err error) {
	attempt := func(sh *shape) error { return s.transact(ctx, conn, sh, j) }
	err = s.withShape(ctx, conn, attempt)
	for retry := 0; len(j.entries) == 1 && errors.Is(err, errRaced) && retry < 3; retry++ {
		err = s.withShape(ctx, conn, attempt)
	}
	if len(j.entries) == 0 || !rowAtFault(err) {
		return 0, err
	}
	first, rest := j, j
	first.checkpoint = nil
	half := (len(j.entries) + 1) / 2
	first.entries, rest.entries = j.entries[:half], j.entries[half:]
	if len(j.entries) == 1 {
		setAside, err = 1, s.setAside(ctx, conn, j.entries[0], err)
	} else {
		setAside, err = s.run(ctx, conn, first)
	}
	if err != nil || len(rest.entries) == 0 && rest.checkpoint == nil {
		return setAside, err
	}
	more, err := s.run(ctx, conn, rest)
	return setAside + more, err
}

// mergeLock is "idemesh" and 1, as an advisory lock. Merges take turns, so
// none has to reckon with another's uncommitted decisions.
const mergeLock = "x'6964656d65736801'::bigint"

var (
	begin = statement{sql: "BEGIN"}
	// A merge that stalls must not keep the application's rows locked.
	merging = statement{sql: `SELECT set_config('idemesh.merging', 'on', true), set_config('synchronous_commit', 'off', true),
		set_config('idle_in_transaction_session_timeout', '30s', true)`}
	takeTurn = statement{sql: "SELECT pg_advisory_xact_lock(" + mergeLock + ")"}
	durably  = statement{sql: "SELECT set_config('synchronous_commit', 'on', true)"}
)

// impatience is far below deadlock_timeout, so in a deadlock with the application the merge gives way.
const impatience = "set_config('lock_timeout', '20ms', true)"

func (s *Store) transact(ctx context.Context, conn *pgx.Conn, sh *shape, j job) (err error) {
	defer rollBackOn(ctx, conn, &err)
	p := newPlan(sh)
	opening := []statement{begin, merging}
	var writes []statement
	if len(j.entries) > 0 {
		if err := s.decide(ctx, conn, opening, p, j); err != nil {
			return err
		}
		writes = p.statements()
	} else if err := pipeline(ctx, conn, true, opening...); err != nil {
		return err
	}
	if c := j.checkpoint; c != nil {
		save := statement{sql: c.SQL, rows: 1, short: ErrCheckpoint}
		for _, arg := range c.Args() {
			save.args = append(save.args, []byte(arg))
		}
		if writes = append(writes, save); c.Durable {
			writes = append(writes, durably)
		}
	}
	if len(writes) > 0 {
		if err := pipeline(ctx, conn, true, writes...); err != nil {
			return err
		}
	}
	if _, err := conn.Exec(ctx, "COMMIT"); err != nil {
		return err
	}
	s.announce(p)
	return nil
}

// decide reads the job's keys and fills the plan. It locks no row: each write
// checks that its row is still the one that was read.
func (s *Store) decide(ctx context.Context, conn *pgx.Conn, opening []statement, p *plan, j job) error {
	keys := make([]table.Key, len(j.entries))
	for i := range keys {
		keys[i] = j.entries[i].key
	}
	found, reads, err := p.lookUp(keys, j.revisiting)
	if err != nil {
		return err
	}
	var horizon int64
	clock := statement{sql: "SELECT " + table.NowSQL + ", idemesh.horizon(), " + impatience, row: func(values [][]byte) error {
		p.now, horizon = number(values[0]), number(values[1])
		return nil
	}}
	// Read before the rows, so that it vouches only for transactions that they show.
	p.sighted = s.sighted.Load()
	lock := statement{sql: "LOCK TABLE " + p.SQLName + " IN ROW EXCLUSIVE MODE"}
	if err := pipeline(ctx, conn, true, slices.Concat(opening, []statement{byIndex, lock, takeTurn, clock}, p.guard(), reads)...); err != nil {
		return err
	}
	rules := crdt.Rules{
		Region: s.identity.Region, Lease: s.lease.Microseconds(),
		Local: p.Mapping.Local, Read: p.Outcome, NeedsEffect: p.Mapping.Effect != "",
	}
	for _, e := range j.entries {
		held := found[e.key]
		in := crdt.Input{Shown: held.shown, Hidden: held.hidden, Incoming: e.incoming, From: j.from, Now: p.now, Horizon: horizon}
		p.add(e.key, held, rules.Merge(in), j.revisiting)
	}
	return nil
}

// rollBackOn leaves the connection usable, or closed, if *err is set.
func rollBackOn(ctx context.Context, conn *pgx.Conn, err *error) {
	if *err == nil || conn.IsClosed() || conn.PgConn().TxStatus() == 'I' {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	if _, failure := conn.Exec(ctx, "ROLLBACK"); failure != nil {
		_ = conn.Close(ctx)
		*err = fmt.Errorf("roll back a merge: %w", failure)
	}
}
