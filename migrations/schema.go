package migrations

import (
	"context"
	"embed"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
)

// numbered holds the schema's history. A released file never changes; add one.
//
//go:embed sql/*.sql
var numbered embed.FS

const bootstrap = `CREATE SCHEMA IF NOT EXISTS idemesh;
CREATE TABLE idemesh.migrations (version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now());`

// Check returns keytable.ErrNotMigrated if the schema is older than this release needs.
func Check(ctx context.Context, db keytable.Querier) error {
	steps, err := schemaSteps(ctx, db)
	if err == nil && len(steps) > 0 {
		return keytable.ErrNotMigrated
	}
	return err
}

// schemaSteps returns the numbered files that the database has not had yet.
func schemaSteps(ctx context.Context, db keytable.Querier) ([]step, error) {
	var steps []step
	rows, _ := db.Query(ctx, "SELECT version FROM idemesh.migrations")
	applied, err := pgx.CollectRows(rows, pgx.RowTo[int])
	if keytable.SQLState(err) == pgerrcode.UndefinedTable {
		steps = append(steps, step{title: "create schema idemesh", sql: bootstrap})
	} else if err != nil {
		return nil, fmt.Errorf("read idemesh.migrations: %w", err)
	}
	files, _ := numbered.ReadDir("sql") // Reading what is embedded cannot fail.
	for _, file := range files {
		number, _, _ := strings.Cut(file.Name(), "_")
		version, err := strconv.Atoi(number)
		if err != nil {
			return nil, fmt.Errorf("migration %s has no number: %w", file.Name(), err)
		}
		if slices.Contains(applied, version) {
			continue
		}
		sql, _ := numbered.ReadFile("sql/" + file.Name())
		steps = append(steps, step{version: version, title: "apply " + file.Name(), sql: fmt.Sprintf("%sINSERT INTO idemesh.migrations (version) VALUES (%d);", sql, version)})
	}
	return steps, nil
}
