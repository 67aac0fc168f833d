package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/ops/remove"
)

func newUninstall() *cobra.Command {
	var dryRun, force bool
	cmd := &cobra.Command{
		Use:   "uninstall",
		Short: "Take idemesh out of this region's database",
		Long: `Drops the publication, the idemesh schema and this region's slot. The table
and its rows stay, and the application keeps running.

It refuses while the agent runs, compensations are open, or executions wait for
a merge. If other regions go on, first run "idemesh region remove" in one of them.`,
		Example: "  idemesh uninstall --database postgres://owner@db.example/app --dry-run",
	}
	ownerURL := withOwner(cmd)
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "print the SQL and change nothing")
	cmd.Flags().BoolVar(&force, "force", false, "go ahead whatever is lost")
	return withConfig(withYes(cmd), func(c *call) error {
		url, err := ownerURL(c.cfg)
		if err != nil {
			return err
		}
		plan, err := remove.PlanUninstallation(c.Context(), c.cfg, url)
		if err != nil {
			return err
		}
		defer plan.Close()
		if dryRun {
			script, err := plan.Script(c.Context())
			if err == nil {
				_, err = io.WriteString(c.OutOrStdout(), script)
			}
			return err
		}
		if len(plan.Objections) > 0 && !force {
			return fmt.Errorf("nothing was removed, and --force would go ahead regardless:\n  %s", strings.Join(plan.Objections, "\n  "))
		}
		if err := c.confirm("Take idemesh out of region " + c.cfg.Region + ", with its record of conflicts and compensations?"); err != nil {
			return err
		}
		out := escaping{c.OutOrStdout()}
		if err := plan.Run(c.Context(), out); err != nil {
			return err
		}
		_, err = fmt.Fprintf(out, "Region %s is uninstalled. The table, its rows and the role %s are left.\n", c.cfg.Region, c.cfg.Local().Role())
		return err
	})
}
