package slot

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// Pause drops the database's slot, and keeps its agents from making another. It returns the names that it dropped. It is safe to repeat.
func Pause(ctx context.Context, conn *pgx.Conn) ([]string, error) {
	if _, err := conn.Exec(ctx, "UPDATE idemesh.region SET paused_at = coalesce(paused_at, now())"); err != nil {
		return nil, err
	}
	names, err := List(ctx, conn)
	for _, name := range names {
		err = errors.Join(err, Drop(ctx, conn, name))
	}
	return names, err
}

// Resume lets the agent make a slot again, and reports whether it was paused.
func Resume(ctx context.Context, conn *pgxpool.Pool) (bool, error) {
	tag, err := conn.Exec(ctx, "UPDATE idemesh.region SET paused_at = NULL WHERE paused_at IS NOT NULL")
	return tag.RowsAffected() > 0, err
}
