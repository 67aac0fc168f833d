package migrations

import (
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/keytable/sample"
)

//go:embed create_table.sql
var createTableSQL string

//go:embed table_state.sql
var tableStateSQL string

// session is a connection or a transaction.
type session interface {
	keytable.Querier
	Begin(context.Context) (pgx.Tx, error)
}

// database is what a migration finds, before it changes anything.
type database struct {
	tables []*adoptee
	// stored is empty until the database is migrated. leaving are those of its tables that are to be removed.
	stored, leaving keytable.Identities
	agent           string
	// sessionName is the application_name in the agent's address, if that has one.
	sessionName string
	// anyRole leaves out the checks of whether the connected role may migrate.
	anyRole bool

	// now is the server's clock, and timeZone its zone.
	now      int64
	timeZone string

	// captured is set once capture has a place to read from.
	captured bool
	// upgrades is set if an earlier release has adopted the default table, and hasPeerSlots while its slots are left.
	upgrades, hasPeerSlots bool
	// known has the OIDs of tables and of leaving. resets are the statements that take back the latter's replica identities.
	known  []uint32
	resets script
}

// adoptee is one of the configuration's tables.
type adoptee struct {
	*database
	table *keytable.Table
	// create is the SQL that makes the table, if it is missing.
	create string
	// identity is the stored one if adopted is set.
	identity keytable.Identity
	adopted  bool
	// rowsHidden says why a new mapping could not be held against the rows, if it could not.
	rowsHidden string

	isPublished, needsIdentity bool
	// closedSchemas hold the table or its columns' types, and the agent may not use them yet.
	closedSchemas, sequences []string
}

func inspect(ctx context.Context, conn session, opts Options) (*database, error) {
	s := &database{}
	if err := s.checkServer(ctx, conn, opts); err != nil {
		return nil, err
	}
	agent, err := opts.agentConfig()
	if err != nil {
		return nil, err
	}
	s.sessionName = agent.RuntimeParams["application_name"]
	if s.stored, err = keytable.ReadIdentities(ctx, conn); err != nil && !errors.Is(err, keytable.ErrNotMigrated) {
		return nil, err
	}
	if s.isCopy(opts) && !opts.Cloned {
		return nil, fmt.Errorf("this database belongs to region %q, not %q; correct regions.%[2]s.database, or add --cloned if it is a copy that is to become %[2]q",
			s.stored[0].Region, opts.Region)
	}
	if err := s.checkSchema(ctx, conn); err != nil {
		return nil, err
	}

	// A missing table is created only to be looked at, and rolled back.
	tx, err := conn.Begin(ctx)
	if err != nil {
		return nil, err
	}
	defer tx.Rollback(ctx)
	for _, m := range opts.Tables {
		if err := s.find(ctx, tx, m); err != nil {
			return nil, m.Blame(err)
		}
	}
	if err := s.findLeaving(ctx, tx, opts); err != nil {
		return nil, err
	}
	for _, a := range s.tables {
		if err = errors.Join(a.checkSameKey(), a.checkTable(ctx, tx), a.table.CheckRedact()); err == nil {
			err = a.checkRows(ctx, tx)
		}
		if err != nil {
			return nil, a.table.Mapping.Blame(err)
		}
	}
	return s, nil
}

// isCopy reports whether the database has been another region's.
func (s *database) isCopy(opts Options) bool {
	return len(s.stored) > 0 && s.stored[0].Region != opts.Region
}

// find adds a table, unless that would give it two labels. Its keys would then be two.
func (s *database) find(ctx context.Context, tx pgx.Tx, m keytable.Mapping) (err error) {
	a := &adoptee{database: s}
	a.identity, a.adopted = s.stored.Of(m.Label())
	if a.table, err = keytable.Inspect(ctx, tx, m); errors.Is(err, keytable.ErrMissing) {
		err = a.tryCreating(ctx, tx, m, err)
	}
	if err != nil {
		return err
	}
	for _, other := range s.stored {
		if other.Mapping.Name == a.table.FullName() && other.Mapping.Label() != m.Label() {
			return fmt.Errorf("%s was adopted with the label %s, which is a part of its keys and of its items' ids; list it as tables.%[2]s", a.table.SQLName, other.Mapping.Label())
		}
	}
	// Postgres publishes a partition's writes as those of its highest table.
	var overlaps bool
	err = tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM unnest($2::oid[]) other
		WHERE other = $1::oid OR other IN (SELECT pg_partition_ancestors($1::oid)) OR $1::oid IN (SELECT pg_partition_ancestors(other)))`, a.table.OID, s.known).Scan(&overlaps)
	if overlaps {
		return fmt.Errorf("%s shares its rows with another entry of tables; list each table once, and none of its partitions", a.table.SQLName)
	}
	s.tables, s.known = append(s.tables, a), append(s.known, a.table.OID)
	return err
}

func (s *database) checkSchema(ctx context.Context, db keytable.Querier) error {
	if len(s.stored) == 0 {
		return nil
	}
	if s.upgrades = s.stored[0].Format < keytable.Format; s.upgrades {
		return nil
	}
	return db.QueryRow(ctx, "SELECT place > 0, EXISTS (SELECT FROM "+peerSlots+") FROM idemesh.capture").Scan(&s.captured, &s.hasPeerSlots)
}

// checkRows holds a new mapping against the rows. One that is already in force is left to doctor,
// since refusing it would stop an upgrade or a repair, and protect nothing.
func (s *adoptee) checkRows(ctx context.Context, db keytable.Querier) error {
	if s.adopted && !s.changesMapping() {
		return nil
	}
	rows, err := sample.Take(ctx, db, s.table)
	if err != nil {
		return err
	}
	s.rowsHidden = rows.Hidden
	return rows.Check(ctx)
}

func (s *database) checkServer(ctx context.Context, db keytable.Querier, opts Options) error {
	var version int
	var walLevel, role, name string
	var standby, mayCreate, agentExists bool
	err := db.QueryRow(ctx, `
		SELECT current_setting('server_version_num')::int, current_setting('wal_level'), current_user, current_database(),
		       pg_is_in_recovery(), has_database_privilege(current_database(), 'CREATE'),
		       $1 = '' OR EXISTS (SELECT FROM pg_roles WHERE rolname = $1), current_setting('TimeZone'), `+keytable.NowSQL,
		opts.AgentRole).Scan(&version, &walLevel, &role, &name, &standby, &mayCreate, &agentExists, &s.timeZone, &s.now)
	s.agent = cmp.Or(opts.AgentRole, role)
	switch {
	case err != nil:
		return fmt.Errorf("read the server's settings: %w", err)
	case version < 150000:
		return fmt.Errorf("the server is Postgres %d; idemesh needs 15 or later", version/10000)
	case standby:
		return errors.New("the server is a standby; connect to the primary")
	case walLevel != "logical":
		return fmt.Errorf("wal_level is %s; run ALTER SYSTEM SET wal_level = logical (or set it in your provider's parameters) and restart Postgres", walLevel)
	case !mayCreate && !s.anyRole:
		return fmt.Errorf("role %s may not create a schema or a publication; pass the table's owner in --database, or run: GRANT CREATE ON DATABASE %s TO %[1]s",
			keytable.Quote("", role), keytable.Quote("", name))
	case !agentExists:
		return fmt.Errorf("the agent's role does not exist; run: CREATE ROLE %s LOGIN REPLICATION PASSWORD '...'", keytable.Quote("", s.agent))
	}
	for _, m := range opts.Tables {
		if err := db.QueryRow(ctx, "SELECT (now() AT TIME ZONE $1::text)::text", cmp.Or(m.TimeZone, "UTC")).Scan(new(string)); err != nil {
			return m.Blame(fmt.Errorf("table.time_zone must be a name from pg_timezone_names: %w", err))
		}
	}
	return nil
}

func (s *adoptee) tryCreating(ctx context.Context, tx pgx.Tx, m keytable.Mapping, missing error) error {
	if err := s.checkNoneWasMeant(ctx, tx, m); err != nil {
		return fmt.Errorf("%w; %w", missing, err)
	}
	s.create = strings.ReplaceAll(createTableSQL, "{{.}}", m.SQLName())
	_, err := tx.Exec(ctx, s.create)
	if err == nil {
		s.table, err = keytable.Inspect(ctx, tx, m)
	}
	if err != nil {
		return fmt.Errorf("%w; nor can it be created: %w", missing, err)
	}
	return nil
}

// checkNoneWasMeant keeps a vague name from making an empty table, which would replicate well while the application's did not.
func (s *adoptee) checkNoneWasMeant(ctx context.Context, db keytable.Querier, m keytable.Mapping) error {
	name := m.Identifier()
	if s.adopted || len(name) > 1 {
		return nil
	}
	var other string
	err := db.QueryRow(ctx, `SELECT coalesce(min(format('%s.%I', relnamespace::regnamespace, relname)), '') FROM pg_class
		WHERE relkind IN ('r', 'p') AND NOT relispartition AND relnamespace::regnamespace::text !~ '^(pg_|information_schema$|idemesh$)'
		  AND (lower(relname) = lower($1) OR $2 AND relname ~* 'idempoten')`, name[0], m.Name == "").Scan(&other)
	if other != "" {
		return fmt.Errorf("to adopt %s, name that; to create a table beside it, give the new name with its schema", other)
	}
	return err
}

// checkTable makes sure that publishing the table cannot make the application's updates fail.
func (s *adoptee) checkTable(ctx context.Context, db keytable.Querier) error {
	t := s.table
	var owns, generatedIdentity bool
	var owner, otherTable, unlogged, rule string
	err := db.QueryRow(ctx, tableStateSQL, t.OID, s.agent, keytable.Publication, s.known).
		Scan(&owns, &owner, &s.isPublished, &s.needsIdentity, &generatedIdentity, &s.closedSchemas, &unlogged, &s.sequences, &otherTable, &rule)
	switch {
	case err != nil:
		return fmt.Errorf("inspect %s: %w", t.SQLName, err)
	case otherTable != "" && s.adopted && s.identity.Mapping.Name != t.FullName(): // Under the same name, it has taken the other's place.
		return fmt.Errorf("this database already replicates %s; correct table.name or, to serve both tables, list each under tables", otherTable)
	case !owns && !s.anyRole:
		return fmt.Errorf("only the owner of %s can adopt it; pass a connection as role %s in --database", t.SQLName, owner)
	case rule != "":
		return fmt.Errorf("rule %s on %s would rewrite the rows that are merged from peers; do its work in a trigger, and run: DROP RULE %[1]s ON %[2]s", rule, t.SQLName)
	case unlogged != "":
		return fmt.Errorf("%s is unlogged, so its changes cannot be replicated; run: ALTER TABLE %[1]s SET LOGGED", unlogged)
	case s.needsIdentity && t.Partitioned:
		return fmt.Errorf("%s is partitioned, and its updates would fail in any partition without a replica identity; leave REPLICA IDENTITY at DEFAULT and run: ALTER TABLE %[1]s ADD PRIMARY KEY (%s)",
			t.SQLName, keytable.QuoteAll("", t.Mapping.Key))
	case generatedIdentity:
		return fmt.Errorf("the replica identity of %s includes a generated column, so its updates would fail once published; run: ALTER TABLE %[1]s REPLICA IDENTITY USING INDEX %s",
			t.SQLName, keytable.Quote("", t.KeyIndex))
	}
	return nil
}

// CheckServer returns why Run would refuse the server, with the fix. Any role may call it.
func CheckServer(ctx context.Context, db keytable.Querier, tables []keytable.Mapping) error {
	return (&database{anyRole: true}).checkServer(ctx, db, Options{Tables: tables})
}

// Adoption is how a table stands.
type Adoption struct {
	// Intact is set if it is published and has a replica identity.
	Intact bool
	// Sequences feed its defaults, so an agent must be able to use them.
	Sequences []string
}

// CheckTable returns why Run would refuse the table, with the fix. Any role may call it.
func CheckTable(ctx context.Context, db keytable.Querier, t *keytable.Table, agentRole string) (Adoption, error) {
	s := &adoptee{database: &database{anyRole: true, agent: agentRole}, table: t}
	err := s.checkTable(ctx, db)
	return Adoption{Intact: s.isPublished && !s.needsIdentity, Sequences: s.sequences}, err
}
