// Package initconfig works out a table's mapping from the catalog and a sample of
// its rows, and writes it down as a configuration for a person to check.
package initconfig

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
)

// FindTable returns the name of the table that looks most like an idempotency
// table, or "" if none does.
func FindTable(ctx context.Context, db keytable.Querier) (string, error) {
	rows, _ := db.Query(ctx, `
		SELECT name FROM (
			SELECT CASE WHEN n.nspname = 'public' AND strpos(c.relname, '.') = 0 THEN c.relname::text
			            WHEN strpos(n.nspname, '.') = 0 THEN n.nspname || '.' || c.relname ELSE format('%I.%I', n.nspname, c.relname) END AS name,
			       CASE WHEN c.relname ~* 'idempoten' THEN 3
			            WHEN c.relname ~* 'request.*(key|token)|dedup|processed' THEN 2
			            WHEN EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attname ~* 'idempoten|idemp?_?key') THEN 1 END AS likeness
			FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
			WHERE c.relkind IN ('r', 'p') AND NOT c.relispartition AND n.nspname !~ '^(pg_|information_schema$|idemesh$)') tables
		WHERE likeness IS NOT NULL ORDER BY likeness DESC FETCH FIRST 1 ROW WITH TIES`)
	names, err := pgx.CollectRows(rows, pgx.RowTo[string])
	switch {
	case err != nil:
		return "", fmt.Errorf("list the tables: %w", err)
	case len(names) > 1:
		return "", fmt.Errorf("any of %q may be the idempotency table; name it with --table", slices.Sorted(slices.Values(names)))
	}
	return strings.Join(names, ""), nil
}

// SessionZone returns the time zone that a session gets unless it sets one, as idemesh's own do.
func SessionZone(ctx context.Context, url string) (zone string, err error) {
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return "", err
	}
	defer conn.Close(context.WithoutCancel(ctx))
	err = conn.QueryRow(ctx, "SHOW TimeZone").Scan(&zone)
	return zone, err
}
