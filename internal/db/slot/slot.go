// Package slot lists and drops the replication slot through which a database is captured.
package slot

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
)

// Drop drops a slot if it exists, ending the connection that holds it.
func Drop(ctx context.Context, conn keytable.Querier, name string) error {
	if err := Free(ctx, conn, name); err != nil {
		return err
	}
	return act(ctx, conn, name, "pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = $1")
}

// Free ends the connection that holds a slot, if there is one.
func Free(ctx context.Context, conn keytable.Querier, name string) error {
	return act(ctx, conn, name, "pg_terminate_backend(active_pid, 2000) FROM pg_replication_slots WHERE slot_name = $1 AND active_pid <> pg_backend_pid()")
}

func act(ctx context.Context, conn keytable.Querier, name, action string) error {
	rows, _ := conn.Query(ctx, "SELECT "+action, name)
	rows.Close()
	if rows.Err() != nil {
		return fmt.Errorf("slot %s: %w", name, rows.Err())
	}
	return nil
}

// Own selects the database's slot, and any that an earlier release has left.
const Own = `pg_replication_slots WHERE database = current_database() AND slot_name ~ '^idemesh_([0-9a-f]{12}|.+_[0-9a-f]{8})$'`

// KeptFromSQL is where the WAL that a slot of Own keeps begins, or NULL. One that idle_replication_slot_timeout has invalidated still has a restart_lsn.
const KeptFromSQL = `CASE WHEN to_jsonb(pg_replication_slots) ->> 'invalidation_reason' IS NULL THEN restart_lsn END`

// List names those slots. The database need not be migrated.
func List(ctx context.Context, conn keytable.Querier) ([]string, error) {
	rows, _ := conn.Query(ctx, "SELECT slot_name FROM "+Own+" ORDER BY slot_name")
	return pgx.CollectRows(rows, pgx.RowTo[string])
}
