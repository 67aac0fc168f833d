package main

import (
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
)

// withDatabase runs a command on the region's database, so it works while the agent is down.
func withDatabase(cmd *cobra.Command, run func(cmd *cobra.Command, args []string, pool *pgxpool.Pool) error) *cobra.Command {
	return withConfig(cmd, func(cmd *cobra.Command, args []string, cfg *config.Config) error {
		pool, err := db.Connect(cmd.Context(), cfg.Local().Database)
		if err != nil {
			return err
		}
		defer pool.Close()
		if _, err := ledger.OpenStore(cmd.Context(), pool, ledger.StoreOptions{Region: cfg.Region, AsAdopted: true}); err != nil {
			return err
		}
		return run(cmd, args, pool)
	})
}
