package migrations

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
)

// dropAppFunctions also drops the triggers, so that nothing of idemesh stands in the way of a change to the table.
const dropAppFunctions = `DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY(SELECT oid::regprocedure::text FROM pg_proc WHERE pronamespace = 'idemesh'::regnamespace
            AND (starts_with(proname, 'app_') OR proargnames[1] = 'renamed')) LOOP
        EXECUTE 'DROP FUNCTION IF EXISTS ' || name || ' CASCADE';
    END LOOP;
END $$`

// alter runs Options.Alter and adopts the table as that leaves it, in one
// transaction. So no write goes unstamped, and a table that could not be adopted stays as it was.
func alter(ctx context.Context, conn *pgx.Conn, opts Options) error {
	if opts.DryRun {
		return errors.New("what follows --alter depends on its result, so it has no dry run; try it on a copy of the database")
	}
	var oid uint32
	var table string
	err := conn.QueryRow(ctx, "SELECT tgrelid, tgrelid::regclass::text FROM pg_trigger WHERE tgname = 'zz_idemesh_truncate'").Scan(&oid, &table)
	if err == nil {
		err = Check(ctx, conn)
	}
	if err != nil {
		return fmt.Errorf("run `idemesh migrate` once without --alter first: %w", err)
	}
	_, _ = fmt.Fprintf(opts.Out, "alter table %s\n", oneLine.Replace(table))
	return retryOnLocks(ctx, opts.Out, func() error {
		return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
			if _, err := tx.Exec(ctx, fmt.Sprintf("%s LOCK TABLE %s; %s", setLockTimeout, table, dropAppFunctions)); err != nil {
				return err
			}
			if _, err := tx.Exec(ctx, opts.Alter); err != nil {
				return fmt.Errorf("--alter: %w", err)
			}
			db, err := inspect(ctx, tx, opts)
			if err != nil {
				return err
			}
			if db.table.OID != oid {
				return fmt.Errorf("after --alter, table.name does not name the table that was %s; correct it", table)
			}
			if !db.table.Stamped {
				return errors.New("--alter must leave the idemesh_* columns; `idemesh uninstall` removes them")
			}
			db.missedWrites = conn.PgConn().TxStatus() != 'T' // The statements committed.
			adoption, err := db.adoptionStep(opts)
			if err == nil {
				_, err = tx.Exec(ctx, adoption.sql)
			}
			return err
		})
	})
}
