package replaycache

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/migrations"
)

const (
	// The listening connection is tried every pulse, and believed for silence after that.
	pulse   = 500 * time.Millisecond
	silence = 2 * time.Second
	// Past maxStale changed rows it is cheaper to distrust every entry.
	maxStale = 100_000
)

// news is what Postgres has announced to this process.
type news struct {
	keep time.Duration

	mu sync.RWMutex
	// since is the database's clock when listening began, or 0 while there is a gap.
	since int64
	// clock is the database's at the last pulse, which was sent at pulsed.
	clock  int64
	pulsed time.Time
	stale  map[string]time.Time
}

func (n *news) stillCurrent(row *claim.Row) bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	quiet := time.Since(n.pulsed)
	now := n.clock + quiet.Microseconds()
	_, changed := n.stale[row.Version]
	return n.since > 0 && quiet < silence && !changed && row.Now > n.since && row.Expiry > now && row.Now+n.keep.Microseconds() > now
}

// hear takes the version of a row that has changed, or "" if any may have.
func (n *news) hear(version string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if version == "" || len(n.stale) >= maxStale {
		n.since, n.stale = 0, nil
	} else if n.since > 0 {
		n.stale[version] = time.Now()
	}
}

func (n *news) beat(sent time.Time, clock int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.since == 0 {
		n.since, n.stale = clock, map[string]time.Time{}
	}
	n.clock, n.pulsed = clock, sent
	maps.DeleteFunc(n.stale, func(_ string, heard time.Time) bool { return sent.Sub(heard) > n.keep })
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
	if _, err := conn.Exec(ctx, "LISTEN idemesh_stale"); err != nil {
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
	sent, clock, announced := time.Now(), int64(0), false
	if err := conn.QueryRow(asking, "SELECT "+keytable.NowSQL+", "+migrations.AnnouncedSQL, c.Store.Table().OID).Scan(&clock, &announced); err != nil {
		return err
	}
	if !announced {
		return errNotAnnounced
	}
	c.news.beat(sent, clock)

	waiting, cancel := context.WithTimeout(ctx, pulse)
	defer cancel()
	for waiting.Err() == nil {
		if err := conn.PgConn().WaitForNotification(waiting); err != nil && waiting.Err() == nil {
			return err
		}
	}
	return nil
}

var errNotAnnounced = errors.New("cache.redis needs a trigger that the table lacks; run `idemesh migrate` with this configuration")

func checkAnnounced(ctx context.Context, st *merge.Store) error {
	var announced bool
	if err := st.Pool().QueryRow(ctx, "SELECT "+migrations.AnnouncedSQL, st.Table().OID).Scan(&announced); err != nil || announced {
		return err
	}
	return errNotAnnounced
}
