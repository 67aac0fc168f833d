package merge

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
)

// Forecast speeds up a scan that brings only keys which are new here, by not
// looking them up. The table's unique index refuses a wrong guess, and the
// batch is then merged as usual. The zero value is ready for one scan.
type Forecast struct {
	// streak counts the latest batches that had only new keys.
	streak int
}

// trustAfter keeps wrong guesses rare. Each wastes a write, and is an error in the server's log.
const trustAfter = 2

var errGuessedWrong = errors.New("a key is not new")

func (s *Store) runForecast(ctx context.Context, conn *pgx.Conn, j job, f *Forecast) error {
	if f.streak >= trustAfter {
		err := s.transactAsNew(ctx, conn, j)
		if !errors.Is(err, errGuessedWrong) && !rowAtFault(err) && !mayHaveChanged(err) {
			return err
		}
	}
	done, err := s.run(ctx, conn, j)
	if f.streak++; done.inserted < len(j.entries) {
		f.streak = 0
	}
	return err
}

// transactAsNew merges a job as if this region held none of its keys.
func (s *Store) transactAsNew(ctx context.Context, conn *pgx.Conn, j job) (err error) {
	defer rollBackOn(ctx, conn, &err)
	p := &plan{shape: s.shape.Load()}
	if err := s.open(ctx, conn, p); err != nil {
		return err
	}
	if err := p.checkNames(j.entries); err != nil {
		return err
	}
	rules := s.rules(p.Table)
	var keys tuples
	var nothing stored
	for _, e := range j.entries {
		result := rules.Merge(crdt.Input{Incoming: e.incoming, From: j.from, Now: p.now, Horizon: p.horizon})
		if len(e.incoming) > 1 || result.Shown == nil {
			return errGuessedWrong // Only an insert lets the unique index refuse a wrong guess.
		}
		p.add(e.key, &nothing, result, false)
		keys.key(e.key)
		keys.end()
	}
	// After the inserts, so that a row which left the table to make way for one is seen.
	noneHidden := keys.into(statement{sql: p.hiddenByKey, row: func([][]byte) error { return errGuessedWrong }})
	return s.commit(ctx, conn, p, append(p.statements(), noneHidden...), j.checkpoint)
}
