package merge

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/itemstate"
	"github.com/idemesh/idemesh/internal/keytable"
)

//go:embed lost_conflicts.sql
var lostConflictsSQL string

// recoveryTimeout bounds each step of RecoverItems.
const recoveryTimeout = time.Minute

// RecoverItems is for a region whose database has lost the end of its history,
// in which any item may have been made, sent or dismissed. It holds the open
// ones for a person, and makes the lost ones again from the conflicts that the
// peer has recorded since heard, the last of its clock that this database knows.
//
// Call it before this database writes its first marker there. It is safe to repeat.
func (s *Store) RecoverItems(ctx context.Context, local, remote *pgx.Conn, peer string, heard int64) error {
	var lostUntil int64
	if err := db.QueryRow(ctx, remote, "SELECT written FROM idemesh.markers WHERE reader = $1", []any{s.region}, &lostUntil); err != nil {
		return fmt.Errorf("read the last marker in %s: %w", peer, err)
	}
	r := recovery{local: local, remote: remote, region: s.region, peer: peer, at: time.UnixMicro(heard), until: time.UnixMicro(lostUntil)}
	if err := r.change(ctx, itemstate.HoldRestored, strconv.FormatInt(lostUntil, 10)); err != nil {
		return fmt.Errorf("hold the open compensations: %w", err)
	}
	s.logger.Warn("this database was restored or promoted, so open compensations are held; see `idemesh compensations list --state held`", "peer", peer)
	for {
		err := r.copyPage(ctx, false)
		// The loser's row came from this region. The winner's may not fit its encoding.
		if strings.HasPrefix(keytable.SQLState(err), "22") {
			err = r.copyPage(ctx, true)
		}
		if errors.Is(err, pgx.ErrNoRows) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("recover compensations from the conflicts in %s: %w", peer, err)
		}
	}
}

// recovery walks through a peer's conflicts. Those recorded after until need no
// copy: the peer keeps their executions until this region has merged them.
type recovery struct {
	local, remote *pgx.Conn
	region, peer  string
	// at and seq are the place of the last conflict that was copied.
	at, until time.Time
	seq       int64
}

// copyPage returns pgx.ErrNoRows after the last page.
func (r *recovery) copyPage(ctx context.Context, withoutWinners bool) error {
	ctx, cancel := context.WithTimeout(ctx, recoveryTimeout)
	defer cancel()
	var page string
	next := *r
	err := r.remote.QueryRow(ctx, lostConflictsSQL, r.region, r.at, r.seq, r.until, withoutWinners).Scan(&page, &next.at, &next.seq)
	if err == nil {
		err = r.change(ctx, itemstate.Recover, page)
	}
	if err == nil {
		*r = next
	}
	return err
}

// change runs between two merges, which expect nothing else to add an item.
func (r *recovery) change(ctx context.Context, sql, value string) error {
	ctx, cancel := context.WithTimeout(ctx, recoveryTimeout)
	defer cancel()
	return pipeline(ctx, r.local, false, takeTurn, statement{sql: sql, args: [][]byte{[]byte(r.peer), []byte(value)}})
}
