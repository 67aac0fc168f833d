package migrations

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"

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
	all, err := keytable.ReadIdentities(ctx, conn)
	switch {
	case errors.Is(err, keytable.ErrNotMigrated): // A migration was interrupted before it reached the table.
	case err != nil:
		return nil, err
	case all[0].Region != region:
		return nil, fmt.Errorf("this database belongs to region %q, not %q; correct --region or --database", all[0].Region, region)
	case all[0].Format < keytable.Format:
		return nil, errors.New("an earlier release has migrated this database; uninstall with that release, or run `idemesh migrate` first")
	default:
		if err := errors.Join(r.findLosses(ctx, conn), resetIdentities(ctx, conn, &sql, nil)); err != nil {
			return nil, err
		}
	}
	sql.addf("DROP PUBLICATION IF EXISTS %s", keytable.Publication)
	sql.addf("DROP SCHEMA idemesh CASCADE")
	r.step = sql.step("remove idemesh")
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

// findLosses counts only the keys that a merge has yet to decide. Other hidden executions were deleted, or have their compensation.
func (r *Removal) findLosses(ctx context.Context, db keytable.Querier) error {
	var open, undecided int
	var dependents []string
	err := db.QueryRow(ctx, lossesSQL).Scan(&open, &undecided, &dependents)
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

// resetIdentities takes back the replica identities that adoption gave, but for those of the tables that stay.
// It finds the tables by the publication, since they may have been renamed.
func resetIdentities(ctx context.Context, db keytable.Querier, sql *script, staying []uint32) error {
	rows, _ := db.Query(ctx, `
		SELECT format('%s.%I', c.relnamespace::regnamespace, c.relname)
		FROM pg_publication own JOIN pg_publication_rel r ON r.prpubid = own.oid JOIN pg_class c ON c.oid = r.prrelid
		WHERE own.pubname = $1 AND c.oid <> ALL (coalesce($2::oid[], '{}')) AND c.relreplident = 'i' AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)
		  AND NOT EXISTS (SELECT FROM pg_publication_tables p WHERE p.pubname <> $1
		                  AND p.schemaname = (SELECT nspname FROM pg_namespace WHERE oid = c.relnamespace) AND p.tablename = c.relname)`, keytable.Publication, staying)
	names, err := pgx.CollectRows(rows, pgx.RowTo[string])
	for _, name := range names {
		sql.addf("ALTER TABLE %s REPLICA IDENTITY DEFAULT", name)
	}
	return err
}
