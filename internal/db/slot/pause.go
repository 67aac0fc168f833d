package slot

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/loop"
)

// openingLock is "idemesh" and 4, as an advisory lock. A writer holds it from when it finds no pause until it reads its slot.
const openingLock int64 = 0x6964656d65736804

// ErrPaused means that the database may have no slot.
var ErrPaused = errors.New("this region is paused; run `idemesh region resume`")

// UnlessPaused calls open, which may make the slot, in such a way that no [Pause] returns meanwhile. After an error, close conn.
func UnlessPaused(ctx context.Context, conn *pgx.Conn, open func() error) error {
	if _, err := conn.Exec(ctx, "SELECT pg_advisory_lock_shared($1)", openingLock); err != nil {
		return err
	}
	var paused bool
	if err := conn.QueryRow(ctx, "SELECT paused_at IS NOT NULL FROM idemesh.region").Scan(&paused); err != nil {
		return err
	}
	if paused {
		return ErrPaused
	}
	if err := open(); err != nil {
		return err
	}
	_, err := conn.Exec(ctx, "SELECT pg_advisory_unlock_shared($1)", openingLock)
	return err
}

// Pause drops the database's slot, and keeps its agents from making another. It returns the names that it dropped. It is safe to repeat.
func Pause(ctx context.Context, conn *pgx.Conn) ([]string, error) {
	if _, err := conn.Exec(ctx, "UPDATE idemesh.region SET paused_at = coalesce(paused_at, now())"); err != nil {
		return nil, err
	}
	// A writer that is opening is not waited for, since its new slot may itself wait for a long transaction.
	for dropped := []string{}; loop.Sleep(ctx, 20*time.Millisecond); {
		var alone bool
		if err := conn.QueryRow(ctx, "SELECT pg_try_advisory_xact_lock($1)", openingLock).Scan(&alone); err != nil {
			return nil, err
		}
		names, err := List(ctx, conn)
		for _, name := range names {
			err = errors.Join(err, Drop(ctx, conn, name))
			if !slices.Contains(dropped, name) {
				dropped = append(dropped, name)
			}
		}
		if alone {
			return dropped, err
		}
	}
	return nil, ctx.Err()
}

// Resume lets the agent make a slot again, and reports whether it was paused.
func Resume(ctx context.Context, conn *pgxpool.Pool) (bool, error) {
	tag, err := conn.Exec(ctx, "UPDATE idemesh.region SET paused_at = NULL WHERE paused_at IS NOT NULL")
	return tag.RowsAffected() > 0, err
}
