package migrations

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
)

//go:embed losses.sql
var lossesSQL string

// Removal is what it takes to undo Run in one database.
type Removal struct {
	// Losses say what would go with the schema that somebody may still need.
	Losses []string
	step   step
}

// PlanRemoval changes nothing. conn must be the owner's, and stay open until Run returns.
func PlanRemoval(ctx context.Context, conn *pgx.Conn, region string) (*Removal, error) {
	if err := lockMigrations(ctx, conn); err != nil {
		return nil, err
	}
	var owner string
	var owns bool
	err := conn.QueryRow(ctx, "SELECT nspowner::regrole::text, pg_has_role(nspowner, 'USAGE') FROM pg_namespace WHERE nspname = 'idemesh'").Scan(&owner, &owns)
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return &Removal{}, nil
	case err != nil:
		return nil, err
	case !owns:
		return nil, fmt.Errorf("only the owner of schema idemesh can remove it; pass a connection as role %s in --database", owner)
	}
	r := &Removal{}
	var sql script
	identity, err := keytable.ReadIdentity(ctx, conn)
	switch {
	case errors.Is(err, keytable.ErrNotMigrated): // A migration was interrupted before it reached the table.
	case err != nil:
		return nil, err
	case identity.Region != region:
		return nil, fmt.Errorf("this database belongs to region %q, not %q; correct --region or --database", identity.Region, region)
	default:
		if err := errors.Join(r.findLosses(ctx, conn), releaseTable(ctx, conn, identity.Mapping, &sql)); err != nil {
			return nil, err
		}
	}
	sql.addf("DROP SCHEMA idemesh CASCADE")
	r.step = step{title: "remove idemesh", sql: strings.TrimSpace(sql.String())}
	return r, nil
}

// SQL returns the one transaction that Run executes, or "" if nothing is installed.
func (r *Removal) SQL() string {
	if r.step.sql == "" {
		return ""
	}
	return r.step.transaction()
}

// Run waits for the table as a migration does, without holding the application up.
func (r *Removal) Run(ctx context.Context, conn *pgx.Conn, out io.Writer) error {
	if r.step.sql == "" {
		return nil
	}
	return r.step.run(ctx, conn, out)
}

// findLosses counts only the hidden executions that a merge has yet to decide.
// The others were deleted, or were beaten and have their compensation.
func (r *Removal) findLosses(ctx context.Context, db keytable.Querier) error {
	var open, undecided int
	var dependents []string
	err := db.QueryRow(ctx, lossesSQL, keytable.FlagDeleted).Scan(&open, &undecided, &dependents)
	if err != nil {
		return fmt.Errorf("look for what would be lost: %w", err)
	}
	if open > 0 {
		r.Losses = append(r.Losses, fmt.Sprintf("%d compensations are open; decide those in `idemesh compensations list`", open))
	}
	if undecided > 0 {
		r.Losses = append(r.Losses, fmt.Sprintf("%d keys have executions that wait for a merge or are set aside; run the agent until `idemesh status` shows none set aside, and for a lease more", undecided))
	}
	for _, dependent := range dependents {
		r.Losses = append(r.Losses, dependent+" depends on schema idemesh; drop it first")
	}
	return nil
}

// releaseTable finds the table by its trigger, since it may have been renamed, or dropped.
func releaseTable(ctx context.Context, db keytable.Querier, m keytable.Mapping, sql *script) error {
	var name string
	var resetIdentity bool
	err := db.QueryRow(ctx, `
		SELECT format('%s.%I', c.relnamespace::regnamespace, c.relname),
		       c.relreplident = 'i' AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)
		       AND NOT EXISTS (SELECT FROM pg_publication_tables p WHERE p.pubname <> ALL ($2)
		                       AND p.schemaname = (SELECT nspname FROM pg_namespace WHERE oid = c.relnamespace) AND p.tablename = c.relname)
		FROM pg_class c WHERE c.oid = coalesce((SELECT min(tgrelid) FROM pg_trigger WHERE tgname = 'zz_idemesh_truncate'), to_regclass($1))`,
		m.SQLName(), keytable.Publications).Scan(&name, &resetIdentity)
	dropPublications := "DROP PUBLICATION IF EXISTS " + strings.Join(keytable.Publications, ", ")
	if errors.Is(err, pgx.ErrNoRows) {
		sql.addf("%s", dropPublications)
		return nil
	}
	if err != nil {
		return fmt.Errorf("look up the table: %w", err)
	}
	sql.addf("LOCK TABLE %s IN ACCESS EXCLUSIVE MODE", name)
	sql.addf("%s", dropPublications)
	sql.addf("%s", dropAppFunctions)
	for _, event := range []string{"insert", "change", "truncate"} {
		sql.addf("DROP TRIGGER IF EXISTS zz_idemesh_%s ON %s", event, name)
	}
	sql.addf("%s", dropStamps(name, ""))
	if resetIdentity {
		sql.addf("ALTER TABLE %s REPLICA IDENTITY DEFAULT", name)
	}
	return nil
}

func dropStamps(table, option string) string {
	drops := make([]string, len(keytable.StampColumns))
	for i, column := range keytable.StampColumns {
		drops[i] = "\n    DROP COLUMN IF EXISTS " + column.Name + option
	}
	return "ALTER TABLE " + table + strings.Join(drops, ",")
}
