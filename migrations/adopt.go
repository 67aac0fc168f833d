package migrations

import (
	"cmp"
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

// adoptionStep changes only the catalog, whatever the table's size.
func (s *database) adoptionStep(opts Options) step {
	renamed := s.identity.Region != opts.Region
	s.identity.Region = opts.Region
	s.identity.TimeZone = cmp.Or(s.table.Mapping.TimeZone, s.identity.TimeZone)
	var sql script
	sql.WriteString(s.create)
	if renamed {
		// What the original owes and how far it has read are not this region's.
		sql.addf("TRUNCATE idemesh.compensations, idemesh.evidence, idemesh.peers, idemesh.readers, idemesh.requests CASCADE")
		sql.addf("UPDATE idemesh.region SET instance = DEFAULT, lost_until = 0")
		sql.addf("UPDATE idemesh.capture SET lineage = '', source = 'cloned'")
	}
	if s.changesMapping() {
		s.remap(&sql)
	}
	s.record(&sql, opts.Peers)
	sql.addf("%s", s.table.NoteColumnsSQL())
	s.grant(&sql)
	s.publish(&sql)

	verb := "adopt"
	if s.create != "" {
		verb = "create"
	} else if s.migrated {
		verb = "check"
	}
	return sql.step(verb + " table " + s.table.SQLName)
}

func (s *database) record(sql *script, peers []string) {
	mapping := s.table.Mapping
	mapping.Name = s.table.FullName() // Peers and the agent may have another search_path.
	text, _ := json.Marshal(struct {  // Strings and numbers always marshal.
		keytable.Mapping
		keytable.History
	}{mapping, s.identity.History})
	sql.addf(`INSERT INTO idemesh.region (name, format, mapping, table_created, time_zone, adopted)
VALUES (%s, %d, %s, %t, %s, %d)
ON CONFLICT (only_row) DO UPDATE SET name = excluded.name, mapping = excluded.mapping, time_zone = excluded.time_zone`,
		keytable.Literal(s.identity.Region), keytable.Format, keytable.Literal(string(text)), s.create != "", keytable.Literal(s.identity.TimeZone), s.identity.Adopted)
	for _, peer := range peers {
		sql.addf("INSERT INTO idemesh.peers (region) VALUES (%s) ON CONFLICT DO NOTHING", keytable.Literal(peer))
	}
}

func (s *database) grant(sql *script) {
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
