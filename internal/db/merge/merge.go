package merge

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

var errRaced = errors.New("the application kept changing the row")

// job is some keys to merge.
type job struct {
	entries []entry
	from    string
	// revisiting is set if the keys are merged again with nothing new. That replaces their rows in idemesh.revisits.
	revisiting bool
	checkpoint *Checkpoint
	// edit, if set, makes each key's incoming versions out of what is stored.
	edit func(crdt.Rules, crdt.Input) ([]crdt.Version, error)
}

func revisit(keys []keytable.Key) job {
	j := job{revisiting: true}
	for _, key := range slices.Compact(slices.Sorted(slices.Values(keys))) {
		j.entries = append(j.entries, entry{key: key})
	}
	return j
}

// Apply merges a batch over a connection made from db.ConnConfig. Rows that
// cannot be stored are set aside. Merging is idempotent, so after any error
// the caller repeats all that followed its last checkpoint.
func (s *Store) Apply(ctx context.Context, conn *pgx.Conn, batch *Batch, checkpoint *Checkpoint) error {
	j := job{entries: batch.entries, from: batch.From, checkpoint: checkpoint}
	if batch.forecast != nil {
		return s.runForecast(ctx, conn, j, batch.forecast, batch.guess)
	}
	_, err := s.merge(ctx, conn, j)
	return err
}

// merge tries the quick way first for a small job.
func (s *Store) merge(ctx context.Context, conn *pgx.Conn, j job) (counts, error) {
	if len(j.entries) > 0 && len(j.entries) < smallBatch {
		done, err := s.mergeQuickly(ctx, conn, j.entries)
		if err != nil || done && j.checkpoint == nil {
			return counts{}, err
		}
		if done {
			j.entries = nil
		}
	}
	return s.run(ctx, conn, j)
}

// counts says what became of a job's keys.
type counts struct{ inserted, setAside int }

// run merges a job in one transaction if it can. If some row is at fault it
// halves the job until that row is alone, and sets it aside.
func (s *Store) run(ctx context.Context, conn *pgx.Conn, j job) (done counts, err error) {
	attempt := func(sh *shape) error {
		p := &plan{shape: sh}
		err := s.transact(ctx, conn, p, j)
		done.inserted = p.inserted
		return err
	}
	err = s.withShape(ctx, conn, attempt)
	for retry := 0; len(j.entries) == 1 && errors.Is(err, errRaced) && retry < 3; retry++ {
		err = s.withShape(ctx, conn, attempt)
	}
	if len(j.entries) == 0 || !rowAtFault(err) && !typeRefusedValue(err) {
		return done, err
	}
	first, rest := j, j
	first.checkpoint = nil
	half := (len(j.entries) + 1) / 2
	first.entries, rest.entries = j.entries[:half], j.entries[half:]
	if len(j.entries) == 1 {
		done, err = counts{setAside: 1}, s.setAside(ctx, conn, j.entries[0], err)
	} else {
		done, err = s.run(ctx, conn, first)
	}
	if err != nil || len(rest.entries) == 0 && rest.checkpoint == nil {
		return done, err
	}
	more, err := s.run(ctx, conn, rest)
	return counts{done.inserted + more.inserted, done.setAside + more.setAside}, err
}

func (s *Store) transact(ctx context.Context, conn *pgx.Conn, p *plan, j job) (err error) {
	defer rollBackOn(ctx, conn, &err)
	if len(j.entries) == 0 {
		if err := pipeline(ctx, conn, true, begin, markAsMerge); err != nil {
			return err
		}
		// With nothing to undo if the position is stale, the commit need not wait for that answer.
		return pipeline(ctx, conn, true, append(s.saving(j.checkpoint), commit)...)
	}
	if err := s.decide(ctx, conn, p, j); err != nil {
		return err
	}
	writes := p.statements()
	if j.edit != nil {
		writes = append(writes, waitForDisk) // No peer could send it again.
	}
	return s.commit(ctx, conn, p, writes, j.checkpoint)
}

// open begins a merge, waits for its turn, gives the plan its times, and reads.
func (s *Store) open(ctx context.Context, conn *pgx.Conn, p *plan, reads ...statement) error {
	clock := statement{sql: "SELECT " + keytable.NowSQL + ", idemesh.horizon(), " + lockTimeout + ", " + p.undoRewrites, row: func(values [][]byte) error {
		p.now, p.horizon = number(values[0]), number(values[1])
		return nil
	}}
	// Loaded before the rows are read, so that they hold the writes of every transaction that it covers.
	p.endedBefore = s.endedBefore.Load()
	return pipeline(ctx, conn, true, append([]statement{begin, p.lockTable(), selectAll(asMerge, onIndexes, inTurnWithOthers), clock, p.unchanged()}, reads...)...)
}

// decide reads the job's keys and fills the plan. It locks no row: each write
// checks that its row is still the one that was read.
func (s *Store) decide(ctx context.Context, conn *pgx.Conn, p *plan, j job) error {
	keys := make([]keytable.Key, len(j.entries))
	for i := range keys {
		keys[i] = j.entries[i].key
	}
	found, reads, err := p.lookUp(keys, j.revisiting)
	if err != nil {
		return err
	}
	kept := map[keytable.Key][]crdt.Version{}
	if j.revisiting {
		reads = append(reads, readKeptBytes(keys, kept))
	}
	if err := s.open(ctx, conn, p, reads...); err != nil {
		return err
	}
	if err := p.checkNames(j.entries); err != nil {
		return err
	}
	rules := s.rules(p.Table)
	for _, e := range j.entries {
		held := found[e.key]
		if j.revisiting {
			e.incoming = kept[e.key]
		}
		in := crdt.Input{Shown: held.shown, Hidden: held.hidden, Incoming: e.incoming, From: j.from, Now: p.now, Horizon: p.horizon}
		if j.edit != nil {
			if in.Incoming, err = j.edit(rules, in); err != nil {
				return err
			}
		}
		p.add(e.key, held, rules.Merge(in), j.revisiting)
	}
	return nil
}

func (s *Store) rules(t *keytable.Table) crdt.Rules {
	return crdt.Rules{
		Region: s.region, Lease: s.lease.Microseconds(), Upgraded: s.Identity().Upgraded,
		Local: t.Mapping.Local, Read: t.Outcome, NeedsEffect: t.Mapping.Effect != "", NoStatus: t.Mapping.StatusCode == "",
	}
}

func (s *Store) commit(ctx context.Context, conn *pgx.Conn, p *plan, writes []statement, c *Checkpoint) error {
	if err := send(ctx, conn, append(writes, s.saving(c)...)); err != nil {
		return err
	}
	if _, err := conn.Exec(ctx, "COMMIT"); err != nil {
		return err
	}
	s.countCommitted(p)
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
