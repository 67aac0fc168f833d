package main

import (
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

// withDatabase runs a command on the region's database, so it works while the agent is down.
func withDatabase(cmd *cobra.Command, run func(cmd *cobra.Command, args []string, pool *pgxpool.Pool) error) *cobra.Command {
	return withStore(cmd, func(cmd *cobra.Command, args []string, _ *config.Config, store *ledger.Store) error {
		return run(cmd, args, store.Pool())
	})
}

// withMesh runs a command that also asks the other regions' agents.
func withMesh(cmd *cobra.Command, run func(*cobra.Command, []string, *config.Config, *ledger.Store, *peer.Node) error) *cobra.Command {
	return withStore(cmd, func(cmd *cobra.Command, args []string, cfg *config.Config, store *ledger.Store) error {
		node, err := peer.FromConfig(cfg)
		if err != nil {
			return err
		}
		defer node.Close()
		return run(cmd, args, cfg, store, node)
	})
}

func withStore(cmd *cobra.Command, run func(*cobra.Command, []string, *config.Config, *ledger.Store) error) *cobra.Command {
	return withConfig(cmd, func(cmd *cobra.Command, args []string, cfg *config.Config) error {
		pool, err := db.Connect(cmd.Context(), cfg.Local().Database)
		if err != nil {
			return err
		}
		defer pool.Close()
		store, err := ledger.OpenStore(cmd.Context(), pool, ledger.StoreOptions{Region: cfg.Region, Lease: cfg.Lease})
		if err != nil {
			return err
		}
		return run(cmd, args, cfg, store)
	})
}
