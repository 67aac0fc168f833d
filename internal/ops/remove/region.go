package remove

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db/itemstate"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/db/verdicts"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
)

// Member is one region's part in a removal.
type Member struct {
	Store *ledger.Store
	Node  *peer.Node
}

// What each region does for the one in which the command runs. A string names the region that leaves.
var (
	readStanding = peer.Procedure[Member, string, standing]{Name: "region/standing", Do: Member.standing}
	readProgress = peer.Procedure[Member, struct{}, progress]{Name: "region/progress", Do: Member.progress}
	readItems    = peer.Procedure[Member, string, []item]{Name: "region/items", Do: Member.itemsAfter}
	takeGrants   = peer.Procedure[Member, string, struct{}]{Name: "region/grants", Do: Member.takeGrants}
	forget       = peer.Procedure[Member, string, struct{}]{Name: "region/forget", Do: Member.forget}
)

// Serve lets another region remove a third, or this one.
func (m Member) Serve() {
	readStanding.Serve(m.Node, m)
	readProgress.Serve(m.Node, m)
	readItems.Serve(m.Node, m)
	takeGrants.Serve(m.Node, m)
	forget.Serve(m.Node, m)
}

// standing is how a region stands to the one that leaves.
type standing struct {
	Knows bool
	// Unconfirmed is as in unconfirmedSQL, and Changing as in [quorum.Status].
	Unconfirmed, Changing bool
}

// unconfirmedSQL is true if the database waits for the region $1, and has heard no peer since its server started.
// It may then be a restored copy, which only a peer could have told it.
const unconfirmedSQL = `EXISTS (SELECT FROM idemesh.peers WHERE region = $1)
	AND NOT EXISTS (SELECT FROM idemesh.peers WHERE heard_on = idemesh.server())`

func (m Member) standing(ctx context.Context, leaver string) (s standing, err error) {
	err = m.Store.Pool().QueryRow(ctx, `SELECT EXISTS (SELECT FROM idemesh.peers WHERE region = $1)
		OR EXISTS (SELECT FROM idemesh.compensations WHERE reason = 'region_removed' AND loser ->> 'region' = $1), `+unconfirmedSQL, leaver).Scan(&s.Knows, &s.Unconfirmed)
	if err != nil {
		return s, err
	}
	votes, err := quorum.ReadStatus(ctx, m.Store.Pool())
	s.Changing = votes.Changing
	return s, err
}

// progress is how far a region's ledger has come. Times are by its own clock.
type progress struct {
	Now, Seq int64
	// Captured is the time up to which it has the region's own writes.
	Captured int64
	Peers    map[string]heard
}

// heard says that a ledger has a peer's own writes up to a time, and all that the peer holds up to its Seq.
type heard struct{ Until, Seq int64 }

func (m Member) progress(ctx context.Context, _ struct{}) (p progress, err error) {
	err = m.Store.Pool().QueryRow(ctx, `SELECT `+keytable.NowSQL+`, seq, least(clock, (SELECT min(gap_from) FROM idemesh.tables WHERE gap <> 'closed')),
		(SELECT coalesce(jsonb_object_agg(region, jsonb_build_object('Until', (extract(epoch FROM caught_up_at) * 1000000)::bigint,
			-- Amid the pages of a catch-up, a key that has moved to the end may still be unsent.
			'Seq', CASE all_as_of WHEN 0 THEN all_seq ELSE 0 END)), '{}') FROM idemesh.peers)
		FROM idemesh.capture`).Scan(&p.Now, &p.Seq, &p.Captured, &p.Peers)
	return p, err
}

// item is a compensation of the region that leaves.
type item struct {
	ID       string
	Finished bool
	// Open is the whole row as JSON, if somebody must still look at it.
	Open string
}

// itemsAfter returns the next items by id, up to about 2 MB.
func (m Member) itemsAfter(ctx context.Context, id string) (items []item, _ error) {
	rows, _ := m.Store.Pool().Query(ctx, `SELECT id, state = 'done' OR state = 'dismissed' AND reason <> 'withdrawn',
			CASE WHEN state IN ('queued', 'held', 'dead') OR overturned THEN to_jsonb(c)::text ELSE '' END
		FROM idemesh.compensations c WHERE id > $1 ORDER BY id LIMIT 500`, id)
	defer rows.Close()
	for size := 0; size < 2<<20 && rows.Next(); {
		next, err := pgx.RowToStructByPos[item](rows)
		if err != nil {
			return nil, err
		}
		items, size = append(items, next), size+len(next.Open)
	}
	return items, rows.Err()
}

func (m Member) takeGrants(ctx context.Context, leaver string) (struct{}, error) {
	return struct{}{}, quorum.HandOn(ctx, m.Node, leaver, m.Store.Pool())
}

func (m Member) forget(ctx context.Context, leaver string) (struct{}, error) {
	return struct{}{}, pgx.BeginFunc(ctx, m.Store.Pool(), func(tx pgx.Tx) error {
		var unconfirmed bool
		if err := tx.QueryRow(ctx, "SELECT "+unconfirmedSQL, leaver).Scan(&unconfirmed); err != nil {
			return fmt.Errorf("read idemesh.peers: %w", err)
		}
		var batch pgx.Batch
		if unconfirmed {
			batch.Queue(verdicts.TakeTurn)
			batch.Queue(itemstate.HoldRestored, 0)
		}
		batch.Queue("DELETE FROM idemesh.peers WHERE region = $1", leaver)
		batch.Queue("DELETE FROM idemesh.readers WHERE region = $1", leaver)
		return tx.SendBatch(ctx, &batch).Close()
	})
}
