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
	table *keytable.Table
	// create is the SQL that makes the table, if it is missing.
	create string
	// identity is the stored one if migrated is set, else the one to store.
	identity keytable.Identity
	migrated bool
	agent    string
	// sessionName is the application_name in the agent's address, if that has one.
	sessionName string
	// anyRole leaves out the checks of whether the connected role may migrate.
	anyRole bool

	// rowsHidden says why a new mapping could not be held against the rows, if it could not.
	rowsHidden string

	// now is the server's clock.
	now int64

	isPublished, needsIdentity bool
	// captured is set once capture has a place to read from.
	captured bool
	// upgrades is set if an earlier release has adopted the table, and hasPeerSlots while its slots are left.
	upgrades, hasPeerSlots bool
	// closedSchemas hold the table or its columns' types, and the agent may not use them yet.
	closedSchemas, sequences []string
}

func inspect(ctx context.Context, conn session, opts Options) (*database, error) {
	s := &database{}
	fresh := keytable.Identity{Region: opts.Region}
	if err := s.checkServer(ctx, conn, opts, &fresh); err != nil {
		return nil, err
	}
	agent, err := opts.agentConfig()
	if err != nil {
		return nil, err
	}
	s.now, s.sessionName = fresh.Adopted, agent.RuntimeParams["application_name"]
	s.identity, err = keytable.ReadIdentity(ctx, conn)
	if s.migrated = err == nil; errors.Is(err, keytable.ErrNotMigrated) {
		s.identity = fresh
	} else if err != nil {
		return nil, err
	}
	if s.identity.Region != opts.Region && !opts.Cloned {
		return nil, fmt.Errorf("this database belongs to region %q, not %q; correct regions.%[2]s.database, or add --cloned if it is a copy that is to become %[2]q",
			s.identity.Region, opts.Region)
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
	s.table, err = keytable.Inspect(ctx, tx, opts.Mapping)
	if errors.Is(err, keytable.ErrMissing) {
		err = s.tryCreating(ctx, tx, opts.Mapping, err)
	}
	if err != nil {
		return nil, err
	}
	if err := errors.Join(s.checkSameKey(), s.checkTable(ctx, tx)); err != nil {
		return nil, err
	}
	return s, s.checkRows(ctx, tx)
}

func (s *database) checkSchema(ctx context.Context, db keytable.Querier) error {
	if !s.migrated {
		return nil
	}
	if s.upgrades = s.identity.Format < keytable.Format; s.upgrades {
		return nil
	}
	return db.QueryRow(ctx, "SELECT place > 0, EXISTS (SELECT FROM "+peerSlots+") FROM idemesh.capture").Scan(&s.captured, &s.hasPeerSlots)
}

// checkRows holds a new mapping against the rows. One that is already in force is left to doctor,
// since refusing it would stop an upgrade or a repair, and protect nothing.
func (s *database) checkRows(ctx context.Context, db keytable.Querier) error {
	if s.migrated && !s.changesMapping() {
		return nil
	}
	rows, err := sample.Take(ctx, db, s.table)
	if err != nil {
		return err
	}
	s.rowsHidden = rows.Hidden
	return rows.Check(ctx)
}

func (s *database) checkServer(ctx context.Context, db keytable.Querier, opts Options, fresh *keytable.Identity) error {
	var version int
	var walLevel, role, name string
	var standby, mayCreate, agentExists bool
	err := db.QueryRow(ctx, `
		SELECT current_setting('server_version_num')::int, current_setting('wal_level'), current_user, current_database(),
		       pg_is_in_recovery(), has_database_privilege(current_database(), 'CREATE'),
		       $1 = '' OR EXISTS (SELECT FROM pg_roles WHERE rolname = $1), current_setting('TimeZone'), `+keytable.NowSQL,
		opts.AgentRole).Scan(&version, &walLevel, &role, &name, &standby, &mayCreate, &agentExists, &fresh.TimeZone, &fresh.Adopted)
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
	if zone := opts.Mapping.TimeZone; zone != "" {
		if err := db.QueryRow(ctx, "SELECT (now() AT TIME ZONE $1::text)::text", zone).Scan(new(string)); err != nil {
			return fmt.Errorf("table.time_zone must be a name from pg_timezone_names: %w", err)
		}
	}
	return nil
}

func (s *database) tryCreating(ctx context.Context, tx pgx.Tx, m keytable.Mapping, missing error) error {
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
func (s *database) checkNoneWasMeant(ctx context.Context, db keytable.Querier, m keytable.Mapping) error {
	name := m.Identifier()
	if s.migrated || len(name) > 1 {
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
func (s *database) checkTable(ctx context.Context, db keytable.Querier) error {
	t := s.table
	var owns, generatedIdentity bool
	var owner, otherTable, unlogged, rule string
	err := db.QueryRow(ctx, tableStateSQL, t.OID, s.agent, keytable.Publication).
		Scan(&owns, &owner, &s.isPublished, &s.needsIdentity, &generatedIdentity, &s.closedSchemas, &unlogged, &s.sequences, &otherTable, &rule)
	switch {
	case err != nil:
		return fmt.Errorf("inspect %s: %w", t.SQLName, err)
	case otherTable != "" && s.migrated && s.identity.Mapping.Name != t.FullName(): // Under the same name, it has taken the other's place.
		return fmt.Errorf("this database already replicates %s, and can have only one such table; correct table.name, or run `idemesh uninstall` first", otherTable)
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
func CheckServer(ctx context.Context, db keytable.Querier, m keytable.Mapping) error {
	return (&database{anyRole: true}).checkServer(ctx, db, Options{Mapping: m}, &keytable.Identity{})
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
	s := &database{anyRole: true, table: t, agent: agentRole}
	err := s.checkTable(ctx, db)
	return Adoption{Intact: s.isPublished && !s.needsIdentity, Sequences: s.sequences}, err
}
