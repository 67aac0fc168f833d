package migrations

import (
	"fmt"
	"strings"

	"github.com/idemesh/idemesh/internal/keytable"
)

// publish gives the table a replica identity if it has none, and adds it to the publication. That is all that adoption does to it.
// The publication is altered, never dropped: decoding fails at any point in the WAL where it is missing.
func (s *database) publish(sql *script) {
	t := s.table
	if s.needsIdentity {
		sql.addf("ALTER TABLE %s REPLICA IDENTITY USING INDEX %s", t.SQLName, keytable.Quote("", t.KeyIndex))
	}
	if s.isPublished {
		return
	}
	sql.addf("DO $$ BEGIN CREATE PUBLICATION %s; EXCEPTION WHEN duplicate_object THEN NULL; END $$", keytable.Publication)
	// A truncation needs no record: it gives the table new files, and that starts a scan.
	sql.addf("ALTER PUBLICATION %s SET (publish = 'insert, update, delete', publish_via_partition_root = true)", keytable.Publication)
	sql.addf("ALTER PUBLICATION %s SET TABLE %s, idemesh.marks, idemesh.requests", keytable.Publication, t.SQLName)
}

// slotStep must follow the publication. Postgres first waits for open transactions, and holds none up.
func slotStep() step {
	return step{title: "create the replication slot, once the open transactions have ended", asAgent: true, commitsItself: true, sql: fmt.Sprintf(
		"SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = %s;\nSELECT pg_create_logical_replication_slot(%[1]s, 'pgoutput');",
		keytable.SlotNameSQL)}
}

// startCaptureSQL has the first agent read the slot from this point of the WAL.
const startCaptureSQL = "UPDATE idemesh.capture SET place = (pg_current_wal_insert_lsn() - '0/0')::bigint, passed = (pg_current_wal_insert_lsn() - '0/0')::bigint, clock = " + keytable.NowSQL

// captureSteps begin to capture a table that has just been adopted. The agent's scan finds its earlier rows.
func (s *database) captureSteps() []step {
	if s.captured || s.upgrades {
		return nil
	}
	var sql script
	sql.addf("%s", startCaptureSQL)
	sql.addf("UPDATE idemesh.tables SET gap = 'adoption', gap_from = clock, gap_until = clock, gap_place = place FROM idemesh.capture")
	return []step{slotStep(), {title: "start capture", sql: strings.TrimSpace(sql.String())}}
}
