package migrations

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/idemesh/idemesh/internal/keytable"
)

// oneLine keeps a title inside its SQL comment.
var oneLine = strings.NewReplacer("\n", " ", "\r", " ")

// script collects the statements of one step.
type script struct{ strings.Builder }

func (s *script) addf(format string, args ...any) { fmt.Fprintf(s, format+";\n", args...) }

func (s *script) step(title string) step {
	return step{title: oneLine.Replace(title), sql: strings.TrimSpace(s.String())}
}

// adoptionStep changes only the catalog, whatever the tables' sizes.
func (s *database) adoptionStep(opts Options) step {
	var sql script
	if s.isCopy(opts) {
		// What the original owes and how far it has read are not this region's.
		sql.addf("TRUNCATE idemesh.compensations, idemesh.evidence, idemesh.peers, idemesh.readers, idemesh.requests CASCADE")
		sql.addf("UPDATE idemesh.region SET instance = DEFAULT, lost_until = 0")
		sql.addf("UPDATE idemesh.capture SET lineage = ''")
		sql.addf("UPDATE idemesh.tables SET source = 'cloned'")
	}
	sql.addf(`INSERT INTO idemesh.region (name, format, mapping, table_created, time_zone, adopted) VALUES (%s, %d, '{}', false, %s, %d)
ON CONFLICT (only_row) DO UPDATE SET name = excluded.name`, keytable.Literal(opts.Region), keytable.Format, keytable.Literal(s.timeZone), s.now)
	for _, peer := range opts.Peers {
		sql.addf("INSERT INTO idemesh.peers (region) VALUES (%s) ON CONFLICT DO NOTHING", keytable.Literal(peer))
	}
	var titles []string
	for _, a := range s.tables {
		a.adopt(&sql)
		verb := "adopt"
		if a.create != "" {
			verb = "create"
		} else if a.adopted {
			verb = "check"
		}
		titles = append(titles, verb+" table "+a.table.SQLName)
	}
	for _, gone := range s.leaving {
		sql.addf("SELECT pg_advisory_xact_lock(%s)", keytable.VerdictLockSQL)
		sql.addf("SELECT idemesh.remove_table(%s, %t)", keytable.Literal(gone.Mapping.Label()), opts.Force)
		titles = append(titles, "stop replicating "+gone.Mapping.SQLName())
	}
	s.publish(&sql, s.tables...)
	sql.WriteString(s.resets.String())
	return sql.step(strings.Join(titles, ", "))
}

// recordSQL opens the gap of a table's adoption at this place of the WAL.
const recordSQL = `INSERT INTO idemesh.tables (label, mapping, created, adopted, gap, gap_from, gap_until, gap_place)
SELECT %s, %s, %t, %d, 'adoption', now, now, (pg_current_wal_insert_lsn() - '0/0')::bigint + shift FROM idemesh.capture, CAST(` + keytable.NowSQL + ` AS bigint) now`

func (s *adoptee) adopt(sql *script) {
	sql.WriteString(s.create)
	if s.changesMapping() {
		s.remap(sql)
	}
	mapping := s.table.Mapping
	mapping.Name = s.table.FullName() // Peers and the agent may have another search_path.
	text, _ := json.Marshal(struct {  // Strings and numbers always marshal.
		keytable.Mapping
		keytable.History
	}{mapping, s.identity.History})
	label, stored := keytable.Literal(mapping.Label()), keytable.Literal(string(text))
	if s.adopted {
		sql.addf("UPDATE idemesh.tables SET mapping = %s WHERE label = %s", stored, label)
	} else {
		if s.captured || s.upgrades {
			// The slot is there already, and would leave out the writes of a transaction that is open now.
			sql.addf("LOCK TABLE %s IN SHARE MODE", s.table.SQLName)
			// Until the agent has read them again, the peers' keys of this table are missing.
			sql.addf("UPDATE idemesh.peers SET caught_up_at = NULL")
		}
		sql.addf(recordSQL, label, stored, s.create != "", s.now)
	}
	sql.addf("%s", s.table.NoteColumnsSQL())
	s.grant(sql)
}

func (s *adoptee) grant(sql *script) {
	agent := keytable.Quote("", s.agent)
	sql.addf("GRANT USAGE ON SCHEMA idemesh TO %s", agent)
	sql.addf("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA idemesh TO %s", agent)
	sql.addf("GRANT USAGE, UPDATE ON ALL SEQUENCES IN SCHEMA idemesh TO %s", agent)
	sql.addf("GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA idemesh TO %s", agent)
	for _, schema := range s.closedSchemas {
		sql.addf("GRANT USAGE ON SCHEMA %s TO %s", schema, agent)
	}
	sql.addf("GRANT SELECT, INSERT, UPDATE, DELETE ON %s TO %s", s.table.SQLName, agent)
	for _, sequence := range s.sequences {
		sql.addf("GRANT USAGE ON SEQUENCE %s TO %s", sequence, agent)
	}
}
