package replicate

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"sync/atomic"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/db/slot"
)

// link reads one peer. It holds what outlasts a reconnection.
type link struct {
	*Replicator
	peer string
	log  *slog.Logger

	current atomic.Pointer[progress]
	// caughtUp is when the newest applied marker was sent, as time since started, or 0.
	caughtUp         atomic.Int64
	applied, resyncs atomic.Int64
	// slotWait grows for as long as the peer's transactions outlast it.
	slotWait time.Duration
}

type progress struct {
	state   State
	problem string
}

// started anchors the monotonic clock that lag is measured on.
var started = time.Now()

func (l *link) lag() (time.Duration, bool) {
	sent := l.caughtUp.Load()
	return time.Since(started) - time.Duration(sent), sent != 0
}

func (l *link) progress() progress {
	if p := l.current.Load(); p != nil {
		return *p
	}
	return progress{state: Connecting}
}

func (l *link) enter(state State) { l.current.Store(&progress{state: state}) }

// session is one set of a link's connections. Any failure ends it, and the next starts from the stored position.
type session struct {
	*link
	// local is the only connection that writes the position. Were it replaced
	// after a crash, the position in memory could be ahead of the one on disk.
	local *pgx.Conn
	// remote serves scans and lookups.
	remote *pgx.Conn
	reader *merge.Reader
	slot   string
	// source and tableOID are the peer's as the session found them. Each marker checks that they still are.
	source   string
	tableOID uint32

	position merge.Position
	// durable is the position that would survive a crash here. Only it is told to the peer.
	durable atomic.Pointer[merge.Position]
	// slotAt is the position that the slot was last given. confirmable is the one that the stream may give it next, or 0.
	slotAt      pglogrepl.LSN
	confirmable atomic.Uint64
}

func (l *link) connect(ctx context.Context) error {
	err := l.runSession(ctx)
	switch {
	case ctx.Err() != nil:
		l.enter(Connecting)
	case err != nil:
		l.current.Store(&progress{Down, err.Error()})
	}
	return err
}

// remoteSettings name the session's connections, so that the next one can end them.
func (l *link) remoteSettings() map[string]string {
	return map[string]string{"application_name": slot.ReaderName(l.Config.Region), "synchronous_commit": "local"}
}

func (l *link) runSession(ctx context.Context) (err error) {
	s := &session{link: l}
	if s.remote, err = l.dial(ctx, l.peer, l.remoteSettings()); err != nil {
		return err
	}
	defer db.Close(s.remote)
	if s.local, err = l.dial(ctx, l.Config.Region, nil); err != nil {
		return err
	}
	defer db.Close(s.local)
	if err := s.open(ctx); err != nil {
		return err
	}

	// Markers also probe the link: when one fails, whatever hangs is given up.
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return s.sendMarkers(ctx) })
	tasks.Go(func() error {
		if err := s.resync(ctx); err != nil {
			return fmt.Errorf("resync: %w", err)
		}
		if err := s.catchUp(ctx); err != nil {
			return fmt.Errorf("catch up: %w", err)
		}
		for {
			if err := s.stream(ctx); err != nil {
				return err
			}
			if err := s.advanceSlot(ctx, s.remote, s.durable.Load().LSN); err != nil {
				return err
			}
		}
	})
	return tasks.Wait()
}

// linkLocks is the class of the advisory locks that give one session a peer's position.
const linkLocks = 0x6964656d

// lockPosition ends whichever session still holds a peer's position: it belongs to a former leader.
func (s *session) lockPosition(ctx context.Context, peer string) error {
	_, err := s.local.Exec(ctx, `
		SELECT pg_terminate_backend(pid) FROM pg_locks
		WHERE locktype = 'advisory' AND classid = $1::int::oid AND objid = hashtext($2)::oid AND objsubid = 2
		  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`, linkLocks, peer)
	if err == nil {
		_, err = s.local.Exec(ctx, "SELECT pg_advisory_lock($1::int, hashtext($2))", linkLocks, peer)
	}
	if err != nil {
		return fmt.Errorf("take over the position: %w", err)
	}
	return nil
}

func (s *session) takePosition(ctx context.Context) error {
	err := s.lockPosition(ctx, s.peer)
	if err != nil {
		return err
	}
	s.position, err = merge.ReadPosition(ctx, s.local, s.peer)
	if errors.Is(err, pgx.ErrNoRows) {
		return fmt.Errorf("region %s has been removed; take it out of the configuration, or restart the agent to add it again", s.peer)
	}
	return err
}

func (r *Replicator) connConfig(region string, settings map[string]string) (*pgx.ConnConfig, error) {
	config, err := db.ConnConfig(r.Config.Regions[region].Database)
	if err != nil {
		return nil, fmt.Errorf("regions.%s.database: %w", region, err)
	}
	maps.Copy(config.RuntimeParams, settings)
	if region != r.Config.Region {
		config.DefaultQueryExecMode = pgx.QueryExecModeExec // One round trip, not two.
		// A scan would otherwise take a system call for every few rows.
		config.BuildFrontend = func(r io.Reader, w io.Writer) *pgproto3.Frontend {
			return pgproto3.NewFrontend(bufio.NewReaderSize(r, 128<<10), w)
		}
	}
	return config, nil
}

func (r *Replicator) dial(ctx context.Context, region string, settings map[string]string) (*pgx.Conn, error) {
	config, err := r.connConfig(region, settings)
	if err != nil {
		return nil, err
	}
	conn, err := db.Dial(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("connect to the database of %s: %w", region, err)
	}
	return conn, nil
}
