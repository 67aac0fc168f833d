// Package slot names, lists, moves and drops the replication slots through which regions read a database.
package slot

import (
	"context"
	"crypto/sha256"
	"fmt"
	"strings"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Name is the slot through which a region reads a database. Slots belong
// to the whole server, and their names have fewer letters than regions' do.
func Name(reader, database string) string {
	sum := sha256.Sum256([]byte(reader + "\x00" + database))
	return fmt.Sprintf("idemesh_%s_%x", strings.ToLower(strings.ReplaceAll(reader, "-", "_")), sum[:4])
}

// ReaderName is the application name of the sessions in which a region reads a database.
func ReaderName(reader string) string { return db.Application + " reader " + reader }

// EndReaderSQL ends the other sessions in which the region $1 reads the database, of any release.
const EndReaderSQL = `SELECT pg_terminate_backend(pid, 2000) FROM pg_stat_activity
	WHERE regexp_replace(application_name, '^idemesh/[0-9]+', 'idemesh') = 'idemesh reader ' || $1
	  AND datname = current_database() AND usename = session_user AND pid <> pg_backend_pid()`

// Drop drops a slot if it exists, ending the connection that holds it.
func Drop(ctx context.Context, conn keytable.Querier, name string) error {
	return take(ctx, conn, name, "pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = $1")
}

// Advance moves a slot to lsn, ending the connection that holds it. Only the
// second call is sure to move the point where decoding restarts.
func Advance(ctx context.Context, conn keytable.Querier, name string, lsn pglogrepl.LSN) error {
	return take(ctx, conn, name, "pg_replication_slot_advance($1, '"+lsn.String()+"') FROM generate_series(1, 2)")
}

// Free ends the connection that holds a slot, if there is one.
func Free(ctx context.Context, conn keytable.Querier, name string) error {
	return act(ctx, conn, name, "pg_terminate_backend(active_pid, 2000) FROM pg_replication_slots WHERE slot_name = $1 AND active_pid <> pg_backend_pid()")
}

func take(ctx context.Context, conn keytable.Querier, name, action string) error {
	if err := Free(ctx, conn, name); err != nil {
		return err
	}
	return act(ctx, conn, name, action)
}

func act(ctx context.Context, conn keytable.Querier, name, action string) error {
	rows, _ := conn.Query(ctx, "SELECT "+action, name)
	if rows.Close(); rows.Err() != nil {
		return fmt.Errorf("slot %s: %w", name, rows.Err())
	}
	return nil
}

// Own selects the slots through which any region reads the database.
const Own = `pg_replication_slots WHERE database = current_database() AND slot_name ~ '^idemesh_.+_[0-9a-f]{8}$'`

// List names those slots. The database need not be migrated.
func List(ctx context.Context, conn keytable.Querier) ([]string, error) {
	rows, _ := conn.Query(ctx, "SELECT slot_name FROM "+Own+" ORDER BY slot_name")
	return pgx.CollectRows(rows, pgx.RowTo[string])
}
