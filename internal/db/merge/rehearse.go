package merge

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// Rehearse runs the statements that surround every merge, in the caller's
// transaction, to see whether the server allows them. It writes no row, and keeps no merge waiting.
func Rehearse(ctx context.Context, conn *pgx.Conn, r *Reader) error {
	return pipeline(ctx, conn, false, markAsMerge,
		statement{sql: takeTurn.sql + " WHERE false"}, // Postgres checks the right to call a function even so.
		statement{sql: "SELECT idemesh.horizon()"}, statement{sql: oldestTransactionSQL}, r.shape.Load().unchanged())
}
