package replicate

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"maps"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/idemesh/idemesh/internal/db"
)

func (r *Replicator) connConfig(region string, settings map[string]string) (*pgx.ConnConfig, error) {
	config, err := db.ConnConfig(r.Config.Regions[region].Database)
	if err != nil {
		return nil, fmt.Errorf("regions.%s.database: %w", region, err)
	}
	maps.Copy(config.RuntimeParams, settings)
	if region != r.Config.Region {
		config.DefaultQueryExecMode = pgx.QueryExecModeExec // One round trip, not two.
		// A scan would otherwise take a system call for every few rows.
		config.BuildFrontend = func(r io.Reader, w io.Writer) *pgproto3.Frontend {
			return pgproto3.NewFrontend(bufio.NewReaderSize(r, 128<<10), w)
		}
	}
	return config, nil
}

func (r *Replicator) dial(ctx context.Context, region string, settings map[string]string) (*pgx.Conn, error) {
	config, err := r.connConfig(region, settings)
	if err != nil {
		return nil, err
	}
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("connect to the database of %s: %w", region, err)
	}
	return conn, nil
}
