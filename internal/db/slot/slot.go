// Package slot names, lists and drops the replication slots through which regions read a database.
package slot

import (
	"context"
	"crypto/sha256"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
)

// Name is the slot through which a region reads a database. Slots belong
// to the whole server, and their names have fewer letters than regions' do.
func Name(reader, database string) string {
	sum := sha256.Sum256([]byte(reader + "\x00" + database))
	return fmt.Sprintf("idemesh_%s_%x", strings.ToLower(strings.ReplaceAll(reader, "-", "_")), sum[:4])
}

// Drop drops a slot if it exists, ending the connection that holds it.
func Drop(ctx context.Context, db keytable.Querier, name string) error {
	for _, action := range []string{"pg_terminate_backend(active_pid, 2000)", "pg_drop_replication_slot(slot_name)"} {
		rows, _ := db.Query(ctx, "SELECT "+action+" FROM pg_replication_slots WHERE slot_name = $1", name)
		if rows.Close(); rows.Err() != nil {
			return fmt.Errorf("drop slot %s: %w", name, rows.Err())
		}
	}
	return nil
}

// Own selects the slots through which any region reads the database.
const Own = `pg_replication_slots WHERE database = current_database() AND slot_name ~ '^idemesh_.+_[0-9a-f]{8}$'`

// List names those slots. The database need not be migrated.
func List(ctx context.Context, db keytable.Querier) ([]string, error) {
	rows, _ := db.Query(ctx, "SELECT slot_name FROM "+Own+" ORDER BY slot_name")
	return pgx.CollectRows(rows, pgx.RowTo[string])
}
