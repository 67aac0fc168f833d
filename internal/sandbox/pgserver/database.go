package pgserver

import (
	"context"
	"errors"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// Database is one database of a server.
type Database struct {
	Server *Server
	Name   string
}

// URL returns the role's connection string.
func (d Database) URL(role string) string { return d.Server.URL(role, d.Name) }

// URLVia is URL through a proxy at addr.
func (d Database) URLVia(addr, role string) string { return d.Server.urlVia(addr, role, d.Name) }

// Exec runs SQL on a connection of its own.
func (d Database) Exec(ctx context.Context, role, sql string, args ...any) error {
	conn, err := pgx.Connect(ctx, d.URL(role))
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, sql, args...)
	return err
}

// Drop removes the database, whoever is connected, and its replication slots.
func (d Database) Drop(ctx context.Context) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	return wait.Until(ctx, func() error {
		// FORCE ends sessions, but objects to a slot that is in use.
		err := d.Server.Exec(ctx, "SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots WHERE database = $1", d.Name)
		if err == nil {
			err = d.Server.Exec(ctx, "DROP DATABASE IF EXISTS "+pgx.Identifier{d.Name}.Sanitize()+" WITH (FORCE)")
		}
		if failure, ok := errors.AsType[*pgconn.PgError](err); err != nil && (!ok || failure.Code != pgerrcode.ObjectInUse) {
			cancel(errors.New("drop database " + d.Name))
		}
		return err
	})
}
