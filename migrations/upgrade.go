package migrations

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// cutOver is the migration that takes the triggers off the table.
const cutOver = 16

//go:embed upgrade_watch.sql
var watchSQL string

// checkEarlierStopped finds the agents and the applications of an earlier release. They would take rows without stamps for their own.
func checkEarlierStopped(ctx context.Context, db keytable.Querier) error {
	var running bool
	err := db.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND application_name IN ('idemesh', 'idemesh/2'))`).Scan(&running)
	if running {
		return errors.New("an earlier release still uses this database; stop this region's agents, and the programs that use the Go package, and run the command again")
	}
	return err
}

// withUpgrade surrounds the cut-over with what saves the stamps. The triggers keep those true until then, while the
// application goes on. So the table is copied first, and a further trigger notes the rows that change meanwhile.
func (s *database) withUpgrade(steps []step) []step {
	if !s.upgrades {
		return steps
	}
	var publishing script
	s.publish(&publishing)
	s.isPublished, s.needsIdentity = true, false
	before := []step{{title: "publish table " + oneLine.Replace(s.table.SQLName), sql: strings.TrimSpace(publishing.String())}, slotStep()}
	if s.table.Stamped {
		before = append(before, s.copySteps()...)
	}

	var cut script
	cut.addf("LOCK TABLE %s IN ACCESS EXCLUSIVE MODE", s.table.SQLName)
	cut.addf("%s", startCaptureSQL)
	if !s.table.Stamped {
		cut.addf("UPDATE idemesh.tables SET gap = 'adoption', gap_from = clock, gap_until = clock, gap_place = place FROM idemesh.capture")
	}
	at := slices.IndexFunc(steps, func(s step) bool { return s.version == cutOver })
	steps[at].sql = cut.String() + steps[at].sql
	return slices.Insert(steps, at, before...)
}

func (s *database) copySteps() []step {
	t := s.table
	selection := func(row, relation string) string {
		return fmt.Sprintf("%s, %s, idemesh.column_names(%s), idemesh.image(%s.*)", t.KeyParts(row), strings.Join(s.stamps(row), ", "), relation, row)
	}
	var watch script
	watch.addf(watchSQL, t.SQLName, keytable.Literal(fmt.Sprintf(`BEGIN
    IF TG_OP <> 'INSERT' THEN INSERT INTO idemesh.earlier_shown (key_parts) SELECT %s; END IF;
    IF TG_OP <> 'DELETE' THEN INSERT INTO idemesh.earlier_shown (%s) SELECT %s; END IF;
    RETURN NULL;
END`, t.KeyParts("OLD"), versionColumns, selection("NEW", "TG_RELID"))))

	var copying script
	if _, enforced := t.Column(keytable.IfLostColumn); enforced {
		// Earlier releases kept a claim's owner and lease only in the stamps.
		copying.addf(`UPDATE %s SET if_lost = concat_ws(' ', if_lost, idemesh_born, idemesh_origin, idemesh_edit)
WHERE if_lost IN ('hold', 'rerun') AND idemesh_origin = %s AND idemesh_flags & 3 = %d`, t.SQLName, keytable.Literal(s.identity.Region), crdt.Pending)
	}
	copying.addf("INSERT INTO idemesh.earlier_shown (copied, %s)\nSELECT true, %s FROM %s t", versionColumns, selection("t", keytable.Literal(t.SQLName)+"::regclass"), t.SQLName)
	return []step{
		{title: "note the rows that change from now on", sql: strings.TrimSpace(watch.String())},
		{title: "copy the rows and their stamps", sql: "SET LOCAL row_security = off;\n" + strings.TrimSpace(copying.String())},
	}
}

const versionColumns = "key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, columns, image"

// stamps gives a row's stamps. Rows from before adoption have none stored, so theirs are derived.
func (s *database) stamps(row string) []string {
	const adoptedFlag = 16
	t, id := s.table, s.identity
	stamps := []string{
		keytable.Literal(id.Region),
		fmt.Sprintf("least(greatest(%s, 0), %d)::bigint", t.InstantSQL(row, t.Mapping.Created, id.TimeZone), id.Adopted),
		"1", "1", "''",
		t.ExpirySQL(row, fmt.Sprint(id.Adopted), id.TimeZone),
		"0",
		fmt.Sprintf("(%d + %s)::smallint", adoptedFlag, t.StateSQL(row)),
	}
	for i, derived := range stamps {
		stamps[i] = fmt.Sprintf("coalesce(%s.%s, %s)", row, keytable.StampColumns[i], derived)
	}
	return stamps
}

// leftoverSteps drop the slots of an earlier release, and its tables once the agent has emptied them.
func (s *database) leftoverSteps() []step {
	var steps []step
	if s.upgrades || s.hasPeerSlots {
		steps = append(steps, step{title: "drop the peers' slots", asAgent: true, commitsItself: true, sql: fmt.Sprintf(
			"SELECT pg_terminate_backend(active_pid, 5000) FROM %s AND active;\nSELECT pg_drop_replication_slot(slot_name) FROM %[1]s;", peerSlots)})
	}
	return steps
}

const peerSlots = `pg_replication_slots WHERE database = current_database() AND slot_name ~ '^idemesh_.+_[0-9a-f]{8}$'`

// dropEmptied is part of every adoption.
const dropEmptied = `DO $$
DECLARE
    name regclass;
    used boolean;
BEGIN
    FOREACH name IN ARRAY array_remove(ARRAY[to_regclass('idemesh.earlier_hidden'), to_regclass('idemesh.earlier_shown')], NULL) LOOP
        EXECUTE 'SELECT EXISTS (TABLE ' || name || ')' INTO used;
        IF NOT used THEN EXECUTE 'DROP TABLE ' || name; END IF;
    END LOOP;
END $$`

// dropStampsSQL is the statement with which users can drop the columns of an earlier release.
func dropStampsSQL(table string) string {
	return "ALTER TABLE " + table + " DROP COLUMN IF EXISTS " + strings.Join(keytable.StampColumns, ", DROP COLUMN IF EXISTS ") + ";"
}
