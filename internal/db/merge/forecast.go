package merge

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
)

// Forecast speeds up a scan that brings only keys which are new here, by not
// looking them up. The table's unique index refuses a wrong guess, and the
// batch is then merged as usual. The zero value is ready for one scan.
type Forecast struct {
	// streak counts the latest batches that had only new keys.
	streak atomic.Int64
}

// trustAfter keeps wrong guesses rare. Each wastes a write, and is an error in the server's log.
const trustAfter = 2

var errGuessedWrong = errors.New("a key is not new")

// guess is the merge of a batch, planned as if this region held none of its keys.
type guess struct {
	plan   *plan
	writes []statement
	// firstExpiry is until when the plan holds.
	firstExpiry int64
}

// Prepare makes a whole batch part of a forecast. It does no I/O, so a scan can call it while the batch before is merged.
func (s *Store) Prepare(batch *Batch, f *Forecast) {
	if batch.forecast = f; f.streak.Load() > 0 {
		batch.guess = s.guess(batch)
	}
}

// guess returns nil unless each key is one insert: only that lets the unique index refuse a wrong guess.
func (s *Store) guess(batch *Batch) *guess {
	p := &plan{shape: s.shape.Load()}
	if p.checkNames(batch.entries) != nil {
		return nil
	}
	g, rules := &guess{plan: p, firstExpiry: crdt.Never}, s.rules(p.Table)
	var keys tuples
	var nothing stored
	for _, e := range batch.entries {
		// A lone version is merged alike at any time before it expires.
		result := rules.Merge(crdt.Input{Incoming: e.incoming, From: batch.From})
		if len(e.incoming) > 1 || result.Shown == nil {
			return nil
		}
		g.firstExpiry = min(g.firstExpiry, result.Shown.Expiry)
		p.add(e.key, &nothing, result, false)
		keys.key(e.key)
		keys.end()
	}
	// After the inserts, so that a row which left the table to make way for one is seen.
	noneHidden := keys.into(statement{sql: p.hiddenByKey, row: func([][]byte) error { return errGuessedWrong }})
	g.writes = append(p.statements(), noneHidden...)
	return g
}

func (s *Store) runForecast(ctx context.Context, conn *pgx.Conn, j job, f *Forecast, g *guess) error {
	if g != nil && f.streak.Load() >= trustAfter {
		err := s.transactGuess(ctx, conn, g, j.checkpoint)
		if !errors.Is(err, errGuessedWrong) && !rowAtFault(err) && !mayHaveChanged(err) {
			return err
		}
	}
	done, err := s.run(ctx, conn, j)
	if done.inserted < len(j.entries) {
		f.streak.Store(0)
	} else {
		f.streak.Add(1)
	}
	return err
}

func (s *Store) transactGuess(ctx context.Context, conn *pgx.Conn, g *guess, c *Checkpoint) (err error) {
	defer rollBackOn(ctx, conn, &err)
	if err := s.open(ctx, conn, g.plan); err != nil {
		return err
	}
	if g.firstExpiry <= max(g.plan.now, g.plan.horizon) {
		return errGuessedWrong
	}
	return s.commit(ctx, conn, g.plan, g.writes, c)
}
