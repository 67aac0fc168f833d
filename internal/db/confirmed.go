package db

import (
	"errors"

	"github.com/jackc/pgx/v5/pgconn"
)

// ErrUnconfirmed means that a commit took effect here, and that a promotion may still lose it.
var ErrUnconfirmed = errors.New("the wait for a synchronous standby was cancelled, so the standby may lack the commit")

const unconfirmed = "idemesh.unconfirmed"

// noteCancelledWait goes by the routine, since the warning has no code of its own and its text is translated.
func noteCancelledWait(conn *pgconn.PgConn, notice *pgconn.Notice) {
	if notice.Routine == "SyncRepWaitForLSN" {
		conn.CustomData()[unconfirmed] = true
	}
}

// Confirmed runs work, which commits on conn. Postgres reports success for a commit
// whose wait for a standby was cancelled, and Confirmed then returns ErrUnconfirmed.
func Confirmed(conn *pgconn.PgConn, work func() error) error {
	delete(conn.CustomData(), unconfirmed)
	if err := work(); err != nil {
		return err
	}
	if conn.CustomData()[unconfirmed] != nil {
		return ErrUnconfirmed
	}
	return nil
}
