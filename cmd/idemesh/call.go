package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

const configVariable = "IDEMESH_CONFIG"

// call is one run of a command, with what has been opened for it.
type call struct {
	*cobra.Command
	args []string
	cfg  *config.Config
	// withStore sets these two, and withMesh also node.
	store *ledger.Store
	queue *compensation.Queue
	node  *peer.Node
}

// withConfig gives a command --config and --region, and runs it with what they name.
func withConfig(cmd *cobra.Command, run func(*call) error) *cobra.Command {
	cmd.Flags().StringP("config", "c", "", "configuration `file` (default $"+configVariable+", else idemesh.yaml)")
	cmd.Flags().String("region", "", "this region's `name` (default $"+config.RegionVariable+", else the file's)")
	if cmd.Args == nil {
		cmd.Args = cobra.NoArgs
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		cfg, err := loadConfig(cmd)
		if err != nil {
			return err
		}
		return run(&call{Command: cmd, args: args, cfg: cfg})
	}
	return cmd
}

func loadConfig(cmd *cobra.Command) (*config.Config, error) {
	path := cmd.Flag("config").Value.String()
	cfg, err := config.Load(cmp.Or(path, os.Getenv(configVariable), "idemesh.yaml"), cmd.Flag("region").Value.String())
	if errors.Is(err, fs.ErrNotExist) && path == "" {
		return nil, fmt.Errorf("%w; name the file with --config", err)
	}
	return cfg, err
}

// withStore runs a command on the region's database, so it works while the agent is down.
func withStore(cmd *cobra.Command, run func(*call) error) *cobra.Command {
	return withConfig(cmd, func(c *call) error {
		pool, err := db.Connect(c.Context(), c.cfg.Local().Database)
		if err != nil {
			return err
		}
		defer pool.Close()
		if c.store, err = ledger.OpenStore(c.Context(), pool, ledger.StoreOptions{Region: c.cfg.Region, Lease: c.cfg.Lease}); err != nil {
			return err
		}
		c.queue = compensation.NewQueue(pool)
		return run(c)
	})
}

// withMesh runs a command that also asks the other regions' agents.
func withMesh(cmd *cobra.Command, run func(*call) error) *cobra.Command {
	return withStore(cmd, func(c *call) (err error) {
		if c.node, err = peer.FromConfig(c.cfg); err != nil {
			return err
		}
		defer c.node.Close()
		return run(c)
	})
}
