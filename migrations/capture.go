package migrations

import (
	"fmt"
	"strings"

	"github.com/idemesh/idemesh/internal/keytable"
)

// publish gives each table a replica identity if it has none, and has the publication hold just these. That is all that adoption does to them.
// The publication is altered, never dropped: decoding fails at any point in the WAL where it is missing.
func (s *database) publish(sql *script, tables ...*adoptee) {
	var names []string
	published := 0
	for _, a := range tables {
		names = append(names, a.table.SQLName)
		if a.needsIdentity {
			sql.addf("ALTER TABLE %s REPLICA IDENTITY USING INDEX %s", a.table.SQLName, keytable.Quote("", a.table.KeyIndex))
		}
		if a.isPublished {
			published++
		}
	}
	// Setting the options again would cost the tables that are published their slot.
	if published == 0 {
		sql.addf("DO $$ BEGIN CREATE PUBLICATION %s; EXCEPTION WHEN duplicate_object THEN NULL; END $$", keytable.Publication)
		// A truncation needs no record: it gives the table new files, and that starts a scan.
		sql.addf("ALTER PUBLICATION %s SET (publish = 'insert, update, delete', publish_via_partition_root = true)", keytable.Publication)
	}
	if published < len(tables) || len(s.leaving) > 0 {
		sql.addf("ALTER PUBLICATION %s SET TABLE %s, idemesh.marks, idemesh.requests", keytable.Publication, strings.Join(names, ", "))
	}
}

// slotStep must follow the publication. Postgres first waits for open transactions, and holds none up.
// A run that was killed meanwhile leaves its session waiting, with the slot.
func slotStep() step {
	return step{title: "create the replication slot, once the open transactions have ended", asAgent: true, commitsItself: true, sql: fmt.Sprintf(
		`SELECT pg_terminate_backend(active_pid, 5000) FROM pg_replication_slots WHERE slot_name = %s AND active;
SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = %[1]s;
SELECT pg_create_logical_replication_slot(%[1]s, 'pgoutput');`, keytable.SlotNameSQL)}
}

// startCaptureSQL has the first agent read the slot from this point of the WAL, unless one has begun by itself.
const startCaptureSQL = "UPDATE idemesh.capture SET (place, passed, clock) = (SELECT here, here, " + keytable.NowSQL +
	" FROM CAST(pg_current_wal_insert_lsn() - '0/0' AS bigint) here) WHERE place = 0"

// openGapSQL has that agent's scan take the tables' rows for ones from before adoption. An agent that has begun has given each a source.
const openGapSQL = "UPDATE idemesh.tables SET gap = 'adoption', gap_from = clock, gap_until = clock, gap_place = place FROM idemesh.capture WHERE source = ''"

// captureSteps begin to capture a database that has just been migrated.
func (s *database) captureSteps() []step {
	if s.captured || s.upgrades {
		return nil
	}
	var sql script
	sql.addf("%s", startCaptureSQL)
	sql.addf("%s", openGapSQL)
	return []step{slotStep(), sql.step("start capture")}
}
