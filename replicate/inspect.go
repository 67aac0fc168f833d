package replicate

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
)

// Led reports whether an agent is replicating into the database.
func Led(ctx context.Context, db keytable.Querier) (led bool, err error) {
	err = db.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND granted AND objsubid = 1 AND (classid::bigint << 32 | objid::bigint) = $1
		               AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))`, int64(leaderLock)).Scan(&led)
	return led, err
}

// ownSlots selects the slots through which any region reads the database.
const ownSlots = `pg_replication_slots WHERE database = current_database() AND slot_name ~ '^idemesh_.+_[0-9a-f]{8}$'`

// Slots names the slots through which regions read the database, which need not be migrated.
func Slots(ctx context.Context, db keytable.Querier) ([]string, error) {
	rows, _ := db.Query(ctx, "SELECT slot_name FROM "+ownSlots+" ORDER BY slot_name")
	return pgx.CollectRows(rows, pgx.RowTo[string])
}
