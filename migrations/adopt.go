package migrations

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
)

// oneLine keeps a title inside its SQL comment.
var oneLine = strings.NewReplacer("\n", " ", "\r", " ")

// script collects the statements of one step.
type script struct{ strings.Builder }

func (s *script) addf(format string, args ...any) { fmt.Fprintf(s, format+";\n", args...) }

// adoptionStep changes only the catalog, whatever the table's size. What locks
// the table comes late, and is left out where it is already in place.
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
	if s.changesMapping() {
		s.remap(&sql)
	}
	s.record(&sql, opts.Peers)
	s.addColumns(&sql)
	// Some of the functions are parsed here, and must not take an operator from the owner's search_path.
	sql.addf("SET LOCAL search_path = pg_catalog, pg_temp")
	sql.WriteString(functions)
	s.grant(&sql)
	s.addTriggers(&sql)
	if renamed || !s.isPublished {
		s.publish(&sql)
	}

	verb := "adopt"
	if s.create != "" {
		verb = "create"
	} else if s.hasTriggers {
		verb = "refresh the trigger of"
	}
	return step{title: verb + " table " + oneLine.Replace(s.table.SQLName), sql: strings.TrimSpace(sql.String())}, nil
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
		keytable.Literal(s.identity.Region), keytable.FirstFormat, keytable.Literal(string(text)), s.create != "", keytable.Literal(s.identity.TimeZone), s.identity.Adopted)
	if !s.migrated {
		// Only a region that has run an earlier release waits for its peers: see package formatswitch.
		sql.addf("SELECT idemesh.write_format_2()")
	}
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

func (s *database) addColumns(sql *script) {
	t := s.table
	if s.stampLost {
		// The other stamps would name executions that never ran. Without any, the rows count as from before adoption.
		sql.addf("%s", dropStamps(t.SQLName, " CASCADE"))
		s.isPublished, s.hasTriggers, s.missedWrites = false, false, true
	}
	if !t.Stamped {
		additions := make([]string, len(keytable.StampColumns))
		for i, column := range keytable.StampColumns {
			additions[i] = "\n    ADD COLUMN IF NOT EXISTS " + column.Name + " " + column.Type
		}
		sql.addf("ALTER TABLE %s%s", t.SQLName, strings.Join(additions, ","))
	}
	index := s.identityIndex
	if s.needsIdentity {
		sql.addf("ALTER TABLE %s REPLICA IDENTITY USING INDEX %s", t.SQLName, keytable.Quote("", t.KeyIndex))
		index = pgx.Identifier{t.Schema, t.KeyIndex}.Sanitize()
	}
	// A published table's updates fail without this index. Postgres refuses to drop it while a function names it.
	sql.addf("CREATE OR REPLACE FUNCTION idemesh.app_replica_identity() RETURNS regclass RETURN %s::regclass", keytable.Literal(cmp.Or(index, "-")))
}

func (s *database) addTriggers(sql *script) {
	if s.missedWrites {
		// The table was made anew, or written without stamps: have it refilled.
		sql.addf("UPDATE idemesh.region SET truncations = truncations + 1")
	}
	if s.hasTriggers && s.triggersCurrent {
		return
	}
	create := func(name, events, when, function string) {
		sql.addf("CREATE OR REPLACE TRIGGER %s BEFORE %s ON %s %s EXECUTE FUNCTION idemesh.%s()", name, events, s.table.SQLName, when, function)
	}
	// Triggers fire in the order of their names, and these must see the row as it will be stored.
	// Each condition names app_columns only to depend on it. Postgres parses a condition
	// anew for every statement, so this one does that in the place of a plain true.
	const written = "FOR EACH ROW WHEN (current_setting('idemesh.merging', 'idemesh.app_columns()'::regprocedure IS NOT NULL) IS DISTINCT FROM 'on')"
	create("zz_idemesh_insert", "INSERT", written, "stamp_insert")
	create("zz_idemesh_change", "UPDATE OR DELETE", written, "stamp_change")
	create("zz_idemesh_truncate", "TRUNCATE", "WHEN (true OR idemesh.app_columns())", "before_truncate")

	// Only a merge sets this column, so the application's updates pay nothing. Its inserts would, and so pay only where there is a need.
	events := "UPDATE OF " + keytable.ExtraColumn
	if s.rewritesInserts {
		events = "INSERT OR " + events
	}
	const merged = "FOR EACH ROW WHEN (current_setting('idemesh.restoring', true) = 'on' OR false AND idemesh.app_columns())"
	create(`"00_idemesh_save"`, events, merged, "save_merged")
	create("zzz_idemesh_restore", events, merged, "restore_merged")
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
