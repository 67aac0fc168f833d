package migrations

import (
	"cmp"
	"context"
	_ "embed"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
)

// cutOver is the migration that takes the triggers off the table.
const cutOver = 16

var (
	//go:embed upgrade_check.sql
	checkStoppedSQL string
	//go:embed upgrade_watch.sql
	watchSQL string
)

// withUpgrade surrounds the cut-over with what saves the stamps. The triggers keep those true until then, while the
// application goes on. So the table is copied first, and a further trigger notes the rows that change meanwhile.
// Until the cut-over has committed, the earlier release can be started again, and a new run begins from the top.
func (s *adoptee) withUpgrade(steps []step) []step {
	if !s.upgrades || !s.adopted {
		return steps
	}
	var check, publishing, cut script
	check.addf(strings.TrimSpace(checkStoppedSQL), keytable.Literal(s.agent), keytable.Literal(s.sessionName))
	s.publish(&publishing, s)
	s.isPublished, s.needsIdentity = true, false
	before := []step{publishing.step("publish table " + s.table.SQLName), slotStep()}
	if s.table.Stamped {
		before = append(before, s.copySteps()...)
	}

	at := slices.IndexFunc(steps, func(s step) bool { return s.version == cutOver })
	cut.WriteString(check.String())
	cut.addf("LOCK TABLE %s IN ACCESS EXCLUSIVE MODE", s.table.SQLName)
	cut.addf("%s", startCaptureSQL)
	cut.WriteString(steps[at].sql + "\n")
	if !s.table.Stamped {
		cut.addf("%s", openGapSQL)
	}
	s.grant(&cut)
	// By now idemesh.region is locked. A process that this check misses has yet to read the format there, and will refuse it.
	cut.WriteString(check.String())
	steps[at] = cut.step("take the triggers off the table, and start capture")
	return slices.Concat([]step{check.step("check that the earlier release has stopped")}, steps[:at], before, steps[at:])
}

// copySteps read and write the table as the agent, since a forced policy may hide rows from its owner.
func (s *adoptee) copySteps() []step {
	t := s.table
	selection := func(row, relation string) string {
		return fmt.Sprintf("%s, %s, idemesh.column_names(%s), idemesh.image(%s.*)", t.KeyParts(row), strings.Join(s.stamps(row), ", "), relation, row)
	}
	var watch, copying script
	watch.addf(strings.TrimSpace(watchSQL), t.SQLName, keytable.Literal(fmt.Sprintf(`BEGIN
    IF TG_OP <> 'INSERT' THEN INSERT INTO idemesh.earlier_shown (key_parts) SELECT %s; END IF;
    IF TG_OP <> 'DELETE' THEN INSERT INTO idemesh.earlier_shown (%s) SELECT %s; END IF;
    RETURN NULL;
END`, t.KeyParts("OLD"), versionColumns, selection("NEW", "TG_RELID"))))
	s.grant(&watch)
	copying.addf("INSERT INTO idemesh.earlier_shown (copied, %s)\nSELECT true, %s FROM %s t", versionColumns, selection("t", keytable.Literal(t.SQLName)+"::regclass"), t.SQLName)

	steps := []step{watch.step("note the rows that change from now on"), s.markClaims(), copying.step("copy the rows and their stamps")}
	steps[1].asAgent, steps[2].asAgent = true, true
	steps[2].check = func(ctx context.Context, agent *pgx.Conn) error {
		guarded := *t
		guarded.RowSecurity = true // That was found for the owner.
		return guarded.CheckRowSecurity(ctx, agent)
	}
	return steps
}

// markClaims gives this region's unanswered claims a claim.Mark. Earlier releases kept the owner and the lease only in the stamps.
func (s *adoptee) markClaims() step {
	var sql script
	_, marked := s.table.Column(keytable.IfLostColumn)
	if _, doubted := s.table.Column(keytable.DoubtColumn); marked && doubted {
		sql.addf(`UPDATE %s SET if_lost = concat_ws(' ', coalesce(if_lost, 'reported'), idemesh_born, idemesh_origin, idemesh_edit)
WHERE (if_lost IN ('hold', 'rerun') OR if_lost IS NULL AND doubt IS NOT NULL) AND idemesh_origin = %s AND idemesh_flags & %d = 0`,
			s.table.SQLName, keytable.Literal(s.identity.Region), stateFlags|adoptedFlag)
	}
	return sql.step("name each claim's region in if_lost, which must hold 100 characters")
}

const versionColumns = "key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, columns, image"

// Bits of idemesh_flags. The state of a pending row is 0.
const (
	stateFlags  = 3
	adoptedFlag = 16
)

// stamps gives a row's stamps. Rows from before adoption have none stored, so theirs are derived.
func (s *adoptee) stamps(row string) []string {
	t, id := *s.table, s.identity
	t.Mapping.TimeZone = cmp.Or(t.Mapping.TimeZone, id.TimeZone)
	stamps := []string{
		keytable.Literal(id.Region),
		fmt.Sprintf("least(greatest(%s, 0), %d)::bigint", t.InstantSQL(row, t.Mapping.Created), id.Adopted),
		"1", "1", "''",
		t.ExpirySQL(row, fmt.Sprint(id.Adopted)),
		"0",
		fmt.Sprintf("(%d + %s)::smallint", adoptedFlag, t.StateSQL(row)),
	}
	for i, derived := range stamps {
		stamps[i] = fmt.Sprintf("coalesce(%s.%s, %s)", row, keytable.StampColumns[i], derived)
	}
	return stamps
}

// peerSlotSteps end what the peers of an earlier release read this database with. They cannot connect again.
func (s *database) peerSlotSteps() []step {
	if !s.upgrades && !s.hasPeerSlots {
		return nil
	}
	return []step{{title: "drop the peers' slots", asAgent: true, commitsItself: true, sql: `SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
WHERE datname = current_database() AND usename = current_user AND application_name ~ '^idemesh(/2)? reader ';
SELECT pg_drop_replication_slot(slot_name) FROM ` + peerSlots + ";"}}
}

const peerSlots = `pg_replication_slots WHERE database = current_database() AND slot_name ~ '^idemesh_.+_[0-9a-f]{8}$'`

// dropStampsSQL is the statement with which users can drop the columns of an earlier release.
func dropStampsSQL(table string) string {
	return "ALTER TABLE " + table + " DROP COLUMN IF EXISTS " + strings.Join(keytable.StampColumns, ", DROP COLUMN IF EXISTS ") + ";"
}
