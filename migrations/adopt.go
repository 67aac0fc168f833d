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

// adoptionStep changes only the catalog, whatever the table's size. What locks
// the table comes last, and is left out where it is already in place.
func (s *database) adoptionStep(opts Options) (step, error) {
	renamed := s.identity.Region != opts.Region
	s.identity.Region = opts.Region
	s.identity.TimeZone = cmp.Or(s.table.Mapping.TimeZone, s.identity.TimeZone)
	functions, err := triggerFunctions(s.table, s.identity)
	if err != nil {
		return step{}, err
	}
	var sql script
	sql.WriteString(s.create)
	if renamed {
		// What the original owes and how far it has read are not this region's.
		sql.addf("TRUNCATE idemesh.compensations, idemesh.evidence, idemesh.peers, idemesh.markers CASCADE")
		sql.addf("UPDATE idemesh.region SET instance = DEFAULT")
	}
	s.record(&sql, opts.Peers)
	sql.WriteString(functions)
	s.grant(&sql)
	s.stamp(&sql)
	if renamed || !s.isPublished {
		s.publish(&sql)
	}

	verb := "adopt"
	if s.create != "" {
		verb = "create"
	} else if s.hasTriggers {
		verb = "refresh the trigger of"
	}
	return step{verb + " table " + oneLine.Replace(s.table.SQLName), strings.TrimSpace(sql.String())}, nil
}

func (s *database) record(sql *script, peers []string) {
	mapping := s.table.Mapping
	if !strings.Contains(mapping.Name, ".") {
		// Peers and the agent may have another search_path.
		mapping.Name = s.table.Schema + "." + mapping.Name
	}
	text, _ := json.Marshal(mapping) // Strings and numbers always marshal.
	sql.addf(`INSERT INTO idemesh.region (name, format, mapping, table_created, time_zone, adopted)
VALUES (%s, %d, %s, %t, %s, %d)
ON CONFLICT (only_row) DO UPDATE SET name = excluded.name, mapping = excluded.mapping, time_zone = excluded.time_zone`,
		keytable.Literal(s.identity.Region), keytable.FirstFormat, keytable.Literal(string(text)), s.create != "", keytable.Literal(s.identity.TimeZone), s.identity.Adopted)
	for _, peer := range peers {
		sql.addf("INSERT INTO idemesh.peers (region) VALUES (%s) ON CONFLICT DO NOTHING", keytable.Literal(peer))
	}
}

func (s *database) grant(sql *script) {
	agent := keytable.Quote("", s.agent)
	sql.addf("GRANT USAGE ON SCHEMA idemesh TO %s", agent)
	sql.addf("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA idemesh TO %s", agent)
	sql.addf("GRANT USAGE ON ALL SEQUENCES IN SCHEMA idemesh TO %s", agent)
	sql.addf("GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA idemesh TO %s", agent)
	for _, schema := range s.closedSchemas {
		sql.addf("GRANT USAGE ON SCHEMA %s TO %s", schema, agent)
	}
	sql.addf("GRANT SELECT, INSERT, UPDATE, DELETE ON %s TO %s", s.table.SQLName, agent)
	for _, sequence := range s.sequences {
		sql.addf("GRANT USAGE ON SEQUENCE %s TO %s", sequence, agent)
	}
}

func (s *database) stamp(sql *script) {
	t := s.table
	if !t.Stamped {
		additions := make([]string, len(keytable.StampColumns))
		for i, column := range keytable.StampColumns {
			additions[i] = "\n    ADD COLUMN IF NOT EXISTS " + column.Name + " " + column.Type
		}
		sql.addf("ALTER TABLE %s%s", t.SQLName, strings.Join(additions, ","))
	}
	if s.needsIdentity {
		sql.addf("ALTER TABLE %s REPLICA IDENTITY USING INDEX %s", t.SQLName, keytable.Quote("", t.KeyIndex))
	}
	if s.hasTriggers {
		return
	}
	// Triggers fire in the order of their names, and these must see the row as it will be stored.
	const eachRow = "FOR EACH ROW WHEN (current_setting('idemesh.merging', true) IS DISTINCT FROM 'on')"
	sql.addf("CREATE OR REPLACE TRIGGER zz_idemesh_insert BEFORE INSERT ON %s %s EXECUTE FUNCTION idemesh.stamp_insert()", t.SQLName, eachRow)
	sql.addf("CREATE OR REPLACE TRIGGER zz_idemesh_change BEFORE UPDATE OR DELETE ON %s %s EXECUTE FUNCTION idemesh.stamp_change()", t.SQLName, eachRow)
	sql.addf("CREATE OR REPLACE TRIGGER zz_idemesh_truncate BEFORE TRUNCATE ON %s EXECUTE FUNCTION idemesh.before_truncate()", t.SQLName)
	if s.migrated {
		// The table was made anew, or written without stamps: have it refilled.
		sql.addf("UPDATE idemesh.region SET truncations = truncations + 1")
	}
}

// publish uses two publications because only inserts can be filtered by their
// writer without REPLICA IDENTITY FULL. Deletes travel as rows of idemesh.executions.
// They are altered, never dropped: decoding fails at any point in the log where one is missing.
func (s *database) publish(sql *script) {
	self := keytable.Literal(s.identity.Region)
	for _, p := range []struct{ name, operation, tables string }{
		{keytable.InsertPublication, "insert", fmt.Sprintf("%s WHERE (idemesh_editor = %s), idemesh.executions WHERE (editor = %[2]s)", s.table.SQLName, self)},
		{keytable.UpdatePublication, "update", s.table.SQLName + ", idemesh.markers"},
	} {
		sql.addf("DO $$ BEGIN CREATE PUBLICATION %s; EXCEPTION WHEN duplicate_object THEN NULL; END $$", p.name)
		sql.addf("ALTER PUBLICATION %s SET (publish = '%s', publish_via_partition_root = true)", p.name, p.operation)
		sql.addf("ALTER PUBLICATION %s SET TABLE %s", p.name, p.tables)
	}
}
