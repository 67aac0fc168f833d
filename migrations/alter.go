package migrations

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
)

// alter runs Options.Alter and adopts the table as that leaves it, in one transaction. So the agent
// never sees a table that its mapping does not fit, and a table that could not be adopted stays as it was.
func alter(ctx context.Context, conn *pgx.Conn, opts Options) error {
	if opts.DryRun {
		return errors.New("what follows --alter depends on its result, so it has no dry run; try it on a copy of the database")
	}
	if err := Check(ctx, conn); err != nil {
		return fmt.Errorf("run `idemesh migrate` once without --alter first: %w", err)
	}
	_, _ = fmt.Fprintln(opts.Out, "alter the table")
	return retryOnLocks(ctx, opts.Out, func() error {
		return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
			if _, err := tx.Exec(ctx, setLockTimeout+opts.Alter); err != nil {
				return fmt.Errorf("--alter: %w", err)
			}
			db, err := inspect(ctx, tx, opts)
			if err != nil {
				return err
			}
			if slices.ContainsFunc(db.tables, func(a *adoptee) bool { return a.create != "" }) {
				return errors.New("after --alter, table.name names no table; correct it")
			}
			_, err = tx.Exec(ctx, db.adoptionStep(opts).sql)
			return err
		})
	})
}
