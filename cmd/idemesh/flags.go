package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/config"
)

const configVariable = "IDEMESH_CONFIG"

// withConfig gives a command --config and --region, and runs it with what they name.
func withConfig(cmd *cobra.Command, run func(cmd *cobra.Command, args []string, cfg *config.Config) error) *cobra.Command {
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
		return run(cmd, args, cfg)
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

// withJSON gives a command the --json flag that report obeys.
func withJSON(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("json", false, "print JSON")
	return cmd
}

// withOwner gives a command --database, and returns how to learn the owner's connection.
func withOwner(cmd *cobra.Command) func(*config.Config) (string, error) {
	url := cmd.Flags().String("database", "", "connect with this `URL`, as the table's owner (default the region's own)")
	return func(cfg *config.Config) (string, error) {
		if !cmd.Flags().Changed("database") {
			return cfg.Local().Database, nil
		}
		if err := config.CheckDatabaseURL(*url); err != nil {
			return "", fmt.Errorf("--database %w", err)
		}
		return *url, nil
	}
}
