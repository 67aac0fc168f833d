package replaycache

import (
	"context"
	"maps"
	"math"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

const (
	// The listening connection is tried every pulse, and believed for silence after that.
	pulse   = 500 * time.Millisecond
	silence = 2 * time.Second
	// Past maxStale changed rows it is cheaper to distrust every entry.
	maxStale = 100_000
)

// news is what the leading agent has announced to this process.
type news struct {
	keep time.Duration

	mu sync.RWMutex
	// since is the database's clock when listening began, or 0 while there is a gap.
	since int64
	// clock is the database's at the last pulse, which was sent at pulsed.
	clock  int64
	pulsed time.Time
	// captured is the time up to which changes had then been announced.
	captured int64
	// stale has for each changed key a time by which its change was visible.
	stale map[string]int64
}

func (n *news) stillCurrent(row *claim.Row) bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	quiet := time.Since(n.pulsed)
	now := n.clock + quiet.Microseconds()
	announced := n.since > 0 && quiet < silence && now-n.captured < (2*silence).Microseconds()
	return announced && row.Now > max(n.since, n.stale[ledger.StaleName(row.Key)]) && row.Expiry > now && row.Now+n.keep.Microseconds() > now
}

// hear takes the name of a key whose row has changed, or "" if any may have.
func (n *news) hear(name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if name == "" || len(n.stale) >= maxStale {
		n.since, n.stale = 0, nil
	} else if n.since > 0 {
		n.stale[name] = math.MaxInt64
	}
}

func (n *news) beat(sent time.Time, clock, captured int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	// What was heard during the query may have changed after its clock was read.
	heardBy := clock + time.Since(sent).Microseconds()
	if n.since == 0 || captured == 0 {
		n.since, n.stale = heardBy, map[string]int64{}
	}
	n.clock, n.captured, n.pulsed = clock, captured, sent
	for name, changed := range n.stale {
		n.stale[name] = min(changed, heardBy)
	}
	maps.DeleteFunc(n.stale, func(_ string, changed int64) bool { return clock-changed > n.keep.Microseconds() })
}

// Run listens for changes until ctx ends.
func (c *Cache) Run(ctx context.Context) {
	loop.Loop{What: "hear of changed rows, so the cache is not used", Logger: c.Logger}.Run(ctx, loop.Every(0, func(ctx context.Context) error {
		defer c.news.hear("")
		return c.listen(ctx)
	}))
}

func (c *Cache) listen(ctx context.Context) error {
	settings, err := db.ConnConfig(c.Store.Pool().Config().ConnString())
	if err != nil {
		return err
	}
	settings.OnNotification = func(_ *pgconn.PgConn, n *pgconn.Notification) { c.news.hear(n.Payload) }
	conn, err := db.Dial(ctx, settings)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	if _, err := conn.Exec(ctx, "LISTEN "+ledger.StaleChannel); err != nil {
		return err
	}
	for ctx.Err() == nil {
		if err := c.listenForOnePulse(ctx, conn); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (c *Cache) listenForOnePulse(ctx context.Context, conn *pgx.Conn) error {
	asking, cancel := context.WithTimeout(ctx, 5*silence)
	defer cancel()
	sent, clock, captured := time.Now(), int64(0), int64(0)
	if err := conn.QueryRow(asking, "SELECT "+keytable.NowSQL+", "+ledger.CapturedUntilSQL).Scan(&clock, &captured); err != nil {
		return err
	}
	c.news.beat(sent, clock, captured)

	waiting, cancel := context.WithTimeout(ctx, pulse)
	defer cancel()
	for waiting.Err() == nil {
		if err := conn.PgConn().WaitForNotification(waiting); err != nil && waiting.Err() == nil {
			return err
		}
	}
	return nil
}
