package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/migrations"
)

func newMigrate() *cobra.Command {
	var options migrations.Options
	cmd := &cobra.Command{
		Use:   "migrate",
		Short: "Create or adopt this region's tables",
		Long: `Creates each table, or adopts the one that exists, and sets up the idemesh
schema. It is safe to repeat, and to run while the application does.

The table only joins a publication, and gets a replica identity if it has none.
From then on a replication slot keeps its writes until the agent has read them.`,
		Example: `  idemesh migrate --dry-run
  idemesh migrate --database postgres://owner@db.example/app
  idemesh migrate --alter 'ALTER TABLE claims ALTER shop TYPE bigint'
  idemesh migrate --remove payouts`,
	}
	ownerURL := withOwner(cmd)
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "print the SQL and change nothing")
	cmd.Flags().BoolVar(&options.Cloned, "cloned", false, "give this region's name to a database that was copied from another")
	cmd.Flags().StringVar(&options.Alter, "alter", "", "run this `SQL` on the adopted table, and adopt the result, in one transaction")
	cmd.Flags().StringSliceVar(&options.Remove, "remove", nil, "stop replicating the table with this `label`, which the file no longer lists; its rows stay")
	cmd.Flags().BoolVar(&options.Force, "force", false, "with --remove: wait for no region, and hold the table's open compensations for a person")
	return withConfig(cmd, func(c *call) (err error) {
		if options.URL, err = ownerURL(c.cfg); err != nil {
			return err
		}
		options.AgentRole, options.AgentURL = c.cfg.Local().Role(), c.cfg.Local().Database
		options.Region, options.Peers, options.Tables = c.cfg.Region, c.cfg.Peers(), c.cfg.Mappings()
		if options.DryRun {
			// Escaping would change what the SQL does.
			options.Out = c.OutOrStdout()
			return migrations.Run(c.Context(), options)
		}
		options.Out = escaping{c.OutOrStdout()}
		if err := migrations.Run(c.Context(), options); err != nil {
			return err
		}
		_, err = fmt.Fprintf(options.Out, "Region %s is migrated. Start its agent with: idemesh run\n", c.cfg.Region)
		return err
	})
}
