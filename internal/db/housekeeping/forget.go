package housekeeping

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
)

const (
	forgetEvery = 2 * time.Second
	// lookAgainAfter is when the search starts over, for deletions that were still needed or not yet committed.
	lookAgainAfter = 10 * time.Minute
)

// forgetter removes the hidden copies of deleted rows that have no expiry. A copy must stay while
// an older version of its row can still arrive, so a set of them goes through three rounds:
//
//  1. It is found here.
//  2. Every region's horizon has passed that time, so each has applied the deletions.
//  3. Everything that the peers wrote until then has been applied here.
type forgetter struct {
	*Keeper
	found merge.Deletions
	// allHeard is when round 2 ended, on this database's clock.
	allHeard time.Time
	began    time.Time
}

func (f *forgetter) step(ctx context.Context) error {
	switch {
	case len(f.found.Keys) == 0:
		return f.find(ctx)
	case f.allHeard.IsZero():
		return f.askRegions(ctx)
	}
	var caughtUp bool
	err := f.Store.Pool().QueryRow(ctx, `SELECT NOT EXISTS (SELECT FROM idemesh.peers
		WHERE (resync IS NULL AND caught_up_at > $1) IS NOT TRUE)`, f.allHeard).Scan(&caughtUp)
	if err != nil || !caughtUp {
		return err
	}
	if err := f.Store.Forget(ctx, f.found); err != nil {
		return err
	}
	return f.find(ctx)
}

func (f *forgetter) find(ctx context.Context) error {
	after := f.found.LastID
	if len(f.found.Keys) == 0 && time.Since(f.began) > lookAgainAfter {
		after, f.began = 0, time.Now()
	}
	found, err := f.Store.FindDeletions(ctx, after)
	if err == nil {
		f.found, f.allHeard = found, time.Time{}
	}
	return err
}

const horizonPassed = "SELECT idemesh.horizon() > $1, clock_timestamp()"

// askRegions asks this region first, so that no peer is dialled while one is known to be away.
func (f *forgetter) askRegions(ctx context.Context) error {
	var passed bool
	var now time.Time
	askHere := func() error { return f.Store.Pool().QueryRow(ctx, horizonPassed, f.found.Time).Scan(&passed, &now) }
	if err := askHere(); err != nil || !passed {
		return err
	}
	for _, peer := range f.Config.Peers() {
		if passed, err := f.askPeer(ctx, peer); err != nil {
			return fmt.Errorf("read the horizon of %s: %w", peer, err)
		} else if !passed {
			return nil
		}
	}
	err := askHere()
	f.allHeard = now
	return err
}

func (f *forgetter) askPeer(ctx context.Context, peer string) (passed bool, err error) {
	settings, err := db.ConnConfig(f.Config.Regions[peer].Database)
	if err != nil {
		return false, err
	}
	conn, err := pgx.ConnectConfig(ctx, settings)
	if err != nil {
		return false, err
	}
	defer db.Close(conn)
	err = db.QueryRow(ctx, conn, horizonPassed, []any{f.found.Time}, &passed, new(time.Time))
	return passed, err
}
