package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/config"
)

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
