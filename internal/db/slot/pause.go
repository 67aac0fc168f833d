package slot

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// Pause keeps every region from reading the database, and drops their slots. It
// returns the names of those. It is safe to repeat.
//
// A trigger refuses markers from now on. A reader writes one before it makes a
// slot, so only the sessions that are open now could still make one.
func Pause(ctx context.Context, conn *pgx.Conn) ([]string, error) {
	if _, err := conn.Exec(ctx, "UPDATE idemesh.region SET paused_at = coalesce(paused_at, now())"); err != nil {
		return nil, err
	}
	rows, _ := conn.Query(ctx, "SELECT region FROM idemesh.peers")
	readers, err := pgx.CollectRows(rows, pgx.RowTo[string])
	for _, reader := range readers {
		_, failure := conn.Exec(ctx, EndReaderSQL, reader)
		err = errors.Join(err, failure)
	}
	if err != nil {
		return nil, fmt.Errorf("end the readers' sessions: %w", err)
	}
	names, err := List(ctx, conn)
	for _, name := range names {
		err = errors.Join(err, Drop(ctx, conn, name))
	}
	return names, err
}

// Resume lets the regions read the database again, and reports whether it was paused.
func Resume(ctx context.Context, conn *pgxpool.Pool) (bool, error) {
	tag, err := conn.Exec(ctx, "UPDATE idemesh.region SET paused_at = NULL WHERE paused_at IS NOT NULL")
	return tag.RowsAffected() > 0, err
}
