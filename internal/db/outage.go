package db

import (
	"context"
	"errors"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5/pgconn"
)

// IsDown reports whether err means that no server is there to talk to. A server
// that refuses a password, or lacks a table, is not down.
func IsDown(err error) bool {
	if refusal, answered := errors.AsType[*pgconn.PgError](err); answered {
		return pgerrcode.IsOperatorIntervention(refusal.Code) // It is starting or stopping.
	}
	_, unconnected := errors.AsType[*pgconn.ConnectError](err)
	return unconnected || errors.Is(err, context.DeadlineExceeded)
}
