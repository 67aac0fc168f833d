package store

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
)

// Forecast speeds up a scan that brings only keys which are new here. It lets
// the rules decide a batch while the one before is being written, as if this
// region held none of its keys. The merge then need not look them up: the
// table's unique index refuses a wrong guess, and the batch is merged as usual.
type Forecast struct {
	store *Store
	// streak counts the latest batches that had only new keys.
	streak atomic.Int32
}

// trustAfter keeps wrong guesses rare. Each wastes a write, and is an error in the server's log.
const trustAfter = 2

// NewForecast returns a forecast for one scan.
func (s *Store) NewForecast() *Forecast { return &Forecast{store: s} }

// guess is a plan that only inserts.
type guess struct {
	*plan
	inserts tuples
	// The rules decide the same at any time before firstExpiry.
	firstExpiry int64
}

var errGuessedWrong = errors.New("a key is not new")

// Plan prepares a batch that is complete. It may run while earlier ones are applied.
func (f *Forecast) Plan(b *Batch) {
	if b.forecast = f; f.streak.Load() < trustAfter {
		return
	}
	g := &guess{plan: newPlan(f.store.shape.Load(), len(b.entries)), firstExpiry: crdt.Never}
	rules := rulesOf(g.Table, f.store.identity.Region, f.store.lease)
	for _, e := range b.entries {
		result := rules.Merge(crdt.Input{Incoming: e.incoming, From: b.From})
		if len(e.incoming) > 1 || result.Shown == nil {
			return
		}
		g.add(e.key, &stored{}, result, false)
		g.inserts.key(e.key)
		g.inserts.end()
		g.firstExpiry = min(g.firstExpiry, result.Shown.Expiry)
	}
	b.guess = g
}

// apply merges a job by its guess, if that holds.
func (f *Forecast) apply(ctx context.Context, conn *pgx.Conn, j job, g *guess) error {
	if g != nil && f.streak.Load() >= trustAfter {
		err := f.store.transactGuess(ctx, conn, g, j.checkpoint)
		if !errors.Is(err, errGuessedWrong) && !rowAtFault(err) && !mayHaveChanged(err) {
			return err
		}
	}
	done, err := f.store.run(ctx, conn, j)
	if done.inserted == len(j.entries) {
		f.streak.Add(1)
	} else {
		f.streak.Store(0)
	}
	return err
}

func (s *Store) transactGuess(ctx context.Context, conn *pgx.Conn, g *guess, checkpoint *Checkpoint) (err error) {
	defer rollBackOn(ctx, conn, &err)
	if err := s.open(ctx, conn, g.plan); err != nil {
		return err
	}
	if g.now >= g.firstExpiry {
		return errGuessedWrong
	}
	// After the inserts, so that a row which left the table to make way for one is seen.
	noneHidden := g.inserts.into(statement{sql: g.hiddenByKey, row: func([][]byte) error { return errGuessedWrong }})
	return s.commit(ctx, conn, g.plan, append(g.statements(), noneHidden...), checkpoint)
}
