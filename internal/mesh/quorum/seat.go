package quorum

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
)

const (
	// tableSQL changes when the grants are loaded from a dump, truncated or cloned.
	tableSQL = `(SELECT oid FROM pg_database WHERE datname = current_database()), pg_relation_filenode('idemesh.quorum_grants')`
	// serverSQL also changes with every start of Postgres, so with any restore or
	// failover. It is cheap enough to be checked by each vote.
	serverSQL = `concat_ws('/', extract(epoch FROM pg_postmaster_start_time()), ` + tableSQL + `)`
	// lineageSQL survives a restart or a crash, but not a promotion, a
	// point-in-time recovery or a new cluster.
	lineageSQL = `concat_ws('/', (SELECT system_identifier FROM pg_control_system()), left(pg_walfile_name(pg_current_wal_lsn()), 8),
		(SELECT instance FROM idemesh.region), ` + tableSQL + `)`

	seatSQL = `SELECT standing, lineage, server, ` + serverSQL + `, ` + keytable.NowSQL + ` FROM idemesh.quorum_seat`
)

// seat is a region's stored standing, with the database history and the server start that it was checked for.
type seat struct {
	standing        protocol.Standing
	lineage, server string
	// running and now are the server that answered, and its clock.
	running string
	now     int64
}

func (s *seat) scan(row pgx.Row) error {
	return row.Scan(&s.standing, &s.lineage, &s.server, &s.running, &s.now)
}

// restarted reports whether the agent has yet to check that this server has
// everything that the last one committed.
func (s seat) restarted() bool { return s.server != s.running }

// shown returns the standing that the region votes with.
func (s seat) shown() protocol.Standing {
	s.standing.Voting = s.standing.Voting && !s.restarted()
	return s.standing
}

func (bk book) seat(ctx context.Context) (own seat, err error) {
	if err = own.scan(bk.pool.QueryRow(ctx, seatSQL)); err != nil {
		err = fmt.Errorf("read idemesh.quorum_seat: %w", err)
	}
	return own, err
}

// reseat edits the seat while no vote is under way.
func (bk book) reseat(ctx context.Context, edit func(*seat)) (own seat, err error) {
	err = bk.transact(ctx, func(b *pgx.Batch) {
		b.Queue(`SELECT pg_advisory_xact_lock(` + seatLock + `)`)
		b.Queue(seatSQL).QueryRow(own.scan)
	}, func(b *pgx.Batch) {
		edit(&own)
		b.Queue(`UPDATE idemesh.quorum_seat SET standing = $1, lineage = $2, server = $3`, own.standing, own.lineage, own.server)
	})
	if err != nil {
		err = fmt.Errorf("write idemesh.quorum_seat: %w", err)
	}
	return own, err
}

func (bk book) lineage(ctx context.Context) (lineage string, err error) {
	if err = bk.pool.QueryRow(ctx, `SELECT `+lineageSQL).Scan(&lineage); err != nil {
		err = fmt.Errorf("identify the database: %w", err)
	}
	return lineage, err
}

// raiseBeat adds step to a region's beat, makes it at least floor, and returns it.
func (bk book) raiseBeat(ctx context.Context, region string, step, floor int64) (beat int64, err error) {
	err = bk.transact(ctx, func(b *pgx.Batch) {
		b.Queue(`INSERT INTO idemesh.quorum_beats AS b VALUES ($1, $3)
			ON CONFLICT (region) DO UPDATE SET beat = greatest(b.beat + $2, $3) RETURNING beat`, region, step, floor).
			QueryRow(func(row pgx.Row) error { return row.Scan(&beat) })
	}, func(*pgx.Batch) {})
	if err != nil {
		err = fmt.Errorf("write idemesh.quorum_beats: %w", err)
	}
	return beat, err
}

// witness records a peer's greeting.
func (bk book) witness(ctx context.Context, from string, g greeting) (reply, error) {
	beat, err := bk.raiseBeat(ctx, from, 0, g.Beat)
	if err != nil {
		return reply{}, err
	}
	own, err := bk.seat(ctx)
	if err == nil && own.standing.Incarnations[from] < g.Incarnation {
		own, err = bk.reseat(ctx, func(s *seat) { s.standing = s.standing.Witness(from, g.Incarnation) })
	}
	return reply{own.shown(), beat}, err
}
