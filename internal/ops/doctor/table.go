package doctor

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/migrations"
)

//go:embed own_triggers.sql
var ownTriggersSQL string

func (v *visit) checkMigration(ctx context.Context) error {
	all, err := keytable.ReadIdentities(ctx, v.conn)
	switch {
	case errors.Is(err, keytable.ErrNotMigrated):
		v.note(Warning, "not migrated yet; as the table's owner, who needs CREATE on the database, run: idemesh migrate --region %s --database URL", v.region)
		return nil
	case keytable.SQLState(err) == pgerrcode.InsufficientPrivilege:
		return fmt.Errorf("%w, or run: GRANT USAGE ON SCHEMA idemesh TO %s; GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA idemesh TO %[2]s", err, v.role)
	case err != nil:
		return err
	case all[0].Region != v.region:
		return fmt.Errorf("this database belongs to region %q; correct regions.%s.database, or run `idemesh migrate --cloned` if it is a copy", all[0].Region, v.region)
	}
	v.stored = all
	for _, stored := range all {
		if _, err := v.cfg.Mapping(stored.Mapping.Label()); err != nil {
			v.note(Warning, "the database also replicates %s; list it as tables.%s, or run: idemesh migrate --remove %[2]s", stored.Mapping.SQLName(), stored.Mapping.Label())
		}
	}
	if err := migrations.Check(ctx, v.conn); err != nil {
		v.note(Problem, "the schema is older than this release: %v", err)
	} else {
		v.upToDate = true
	}
	return nil
}

func (v *visit) checkTable(ctx context.Context) (err error) {
	mapping := v.mapping
	if identity, adopted := v.stored.Of(mapping.Label()); adopted {
		v.identity, mapping = &identity, identity.Mapping
	} else if v.stored != nil {
		v.note(Warning, "not adopted yet, and an agent with this file waits for that; run `idemesh migrate`")
	}
	v.table, err = keytable.Inspect(ctx, v.conn, mapping)
	switch {
	case errors.Is(err, keytable.ErrMissing) && v.identity == nil:
		v.note(Warning, "%v; otherwise `idemesh migrate` will create it", err)
		return nil
	case keytable.SQLState(err) == pgerrcode.InsufficientPrivilege:
		return fmt.Errorf("%w; run: GRANT USAGE ON SCHEMA %s TO %s", err, keytable.Quote("", mapping.Identifier()[0]), v.role)
	case err != nil:
		return err
	}
	adoption, err := migrations.CheckTable(ctx, v.conn, v.table, v.conn.Config().User)
	v.sequences = adoption.Sequences
	switch {
	case err != nil || !v.upToDate || v.identity == nil:
		return err
	case !adoption.Intact:
		return fmt.Errorf("%s has lost its replica identity or its place in the publication; run `idemesh migrate`", v.table.SQLName)
	}
	return ledger.CheckMapping(ctx, v.conn, v.mapping, mapping, v.table)
}

func (v *visit) checkPrivileges(ctx context.Context) error {
	rows, _ := v.conn.Query(ctx, `
		SELECT format('%s ON %s.%I', string_agg(p.name, ', ' ORDER BY p.n), c.relnamespace::regnamespace, c.relname)
		FROM pg_class c, unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) WITH ORDINALITY p (name, n)
		WHERE (c.oid = $1 OR c.relnamespace = 'idemesh'::regnamespace AND c.relkind IN ('r', 'v')) AND NOT has_table_privilege(c.oid, p.name)
		GROUP BY c.relnamespace, c.relname
		UNION ALL
		SELECT 'USAGE ON SEQUENCE ' || name FROM unnest($2::text[]) name WHERE NOT has_sequence_privilege(name, 'USAGE')
		UNION ALL
		SELECT 'EXECUTE ON FUNCTION ' || oid::regprocedure FROM pg_proc
		WHERE pronamespace = 'idemesh'::regnamespace AND prorettype <> 'trigger'::regtype AND NOT has_function_privilege(oid, 'EXECUTE')
		ORDER BY 1`, v.table.OID, v.sequences)
	missing, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil || len(missing) == 0 {
		return err
	}
	for i := range missing {
		missing[i] = "GRANT " + missing[i] + " TO " + v.role
	}
	return fmt.Errorf("the agent's role lacks privileges; as the owner run: %s", strings.Join(missing, "; "))
}

func (v *visit) checkUniqueKeys(context.Context) error {
	m := v.table.Mapping
	for _, unique := range v.table.UniqueKeys {
		implied := !slices.ContainsFunc(m.Key, func(column string) bool { return !slices.Contains(unique.Columns, column) })
		local := slices.ContainsFunc(unique.Columns, func(column string) bool { return slices.Contains(m.Local, column) })
		if !implied && !local {
			v.note(Warning, "a peer's row that collides in unique index %q is set aside; make sure that %q cannot repeat between regions, or drop the index", unique.Index, unique.Columns)
		}
	}
	return nil
}

func (v *visit) checkTriggers(ctx context.Context) error {
	rows, _ := v.conn.Query(ctx, ownTriggersSQL, v.table.OID)
	names, err := pgx.CollectRows(rows, pgx.RowTo[string])
	for _, name := range names {
		v.note(Warning, "trigger %q also fires for rows that are merged from peers, as the agent's role: what it changes in one stays changed here, and one for which it fails is set aside; unless that is wanted, create it again with: WHEN (current_setting('idemesh.merging', true) IS DISTINCT FROM 'on')", name)
	}
	return err
}

func (v *visit) checkForeignKeys(ctx context.Context) error {
	var name, other, onDelete string
	var outgoing bool
	rows, _ := v.conn.Query(ctx, `
		SELECT conname, conrelid = $1, CASE WHEN conrelid = $1 THEN confrelid ELSE conrelid END::regclass::text, confdeltype::text
		FROM pg_constraint WHERE contype = 'f' AND conparentid = 0 AND $1::oid IN (conrelid, confrelid) ORDER BY 1`, v.table.OID)
	_, err := pgx.ForEachRow(rows, []any{&name, &outgoing, &other, &onDelete}, func() error {
		switch {
		case outgoing:
			v.note(Warning, "foreign key %q: a peer's row is set aside until its parent is in %s here; keep that table filled in every region, or drop the constraint", name, other)
		case onDelete == "c":
			v.note(Warning, "foreign key %q: a key deleted in any region also deletes its rows of %s here; unless that is wanted, make it ON DELETE SET NULL", name, other)
		case onDelete == "a" || onDelete == "r":
			v.note(Warning, "foreign key %q: a peer's deletion is set aside while %s refers to the row; make it ON DELETE SET NULL", name, other)
		}
		return nil
	})
	return err
}
