package replicate

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/loop"
)

// lagSQL is a peer's lag in seconds as the database knows it. It is NULL if the peer has not been heard, or the clock has stepped back.
const lagSQL = `CASE WHEN caught_up_at <= clock_timestamp() THEN date_part('epoch', clock_timestamp() - caught_up_at) END`

// LagWatcher follows lag through the region's database, for a process that
// does not replicate. If it cannot read, lag grows. It is safe for concurrent use.
type LagWatcher struct {
	pool     *pgxpool.Pool
	caughtUp atomic.Pointer[map[string]time.Time]
}

// NewLagWatcher returns a watcher. It needs Run.
func NewLagWatcher(pool *pgxpool.Pool) *LagWatcher { return &LagWatcher{pool: pool} }

// Run reads lag until ctx ends.
func (w *LagWatcher) Run(ctx context.Context) { w.run(ctx, nil) }

func (w *LagWatcher) run(ctx context.Context, needed func() bool) {
	loop.Loop{While: needed}.Run(ctx, loop.Every(125*time.Millisecond, func(ctx context.Context) error {
		w.read(ctx)
		return nil
	}))
}

func (w *LagWatcher) read(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, db.QuickTimeout)
	defer cancel()
	asked, caughtUp := time.Now(), map[string]time.Time{}
	var peer string
	var seconds *float64
	rows, _ := w.pool.Query(ctx, "SELECT region, "+lagSQL+" FROM idemesh.peers")
	_, err := pgx.ForEachRow(rows, []any{&peer, &seconds}, func() error {
		if seconds != nil {
			caughtUp[peer] = asked.Add(-time.Duration(*seconds * float64(time.Second)))
		}
		return nil
	})
	if err == nil {
		w.caughtUp.Store(&caughtUp)
	}
}

// Lag is how far the region is behind a peer; false means unknown. It does no I/O.
func (w *LagWatcher) Lag(peer string) (time.Duration, bool) {
	if all := w.caughtUp.Load(); all != nil {
		if at, known := (*all)[peer]; known {
			return time.Since(at), true
		}
	}
	return 0, false
}
