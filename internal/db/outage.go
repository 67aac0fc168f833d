package db

import (
	"context"
	"errors"
	"io"
	"net"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5/pgconn"
)

// IsDown reports whether err means that no server is there to talk to. A server
// that refuses a password, fails its TLS handshake or lacks a table is not down.
func IsDown(err error) bool {
	if refusal, answered := errors.AsType[*pgconn.PgError](err); answered {
		return pgerrcode.IsOperatorIntervention(refusal.Code) // It is starting or stopping.
	}
	if broken, found := errors.AsType[*net.OpError](err); found {
		return broken.Op != "remote error" // That is how TLS reports a refusal.
	}
	_, unnamed := errors.AsType[*net.DNSError](err) // A Service without a Pod may have no address.
	return unnamed || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || pgconn.Timeout(err)
}
