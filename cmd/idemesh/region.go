package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/ops/remove"
)

func newRegion() *cobra.Command {
	remove := &cobra.Command{
		Use:   "remove NAME",
		Short: "Retire another region and its slots",
		Long: `Run it in one region that stays, while the configuration still lists NAME. It
merges NAME's last rows into the others, lists what NAME may still owe as held
compensations here, and drops the slots between NAME and the others. It works
when NAME is lost for good, and is safe to repeat.

Then take NAME out of every configuration, and restart the agents.`,
		Args: cobra.ExactArgs(1),
	}
	return newGroup("region", "Pause, resume or remove a region", withConfig(withJSON(withYes(remove)), removeRegion), newPause(), newResume())
}

func removeRegion(cmd *cobra.Command, args []string, cfg *config.Config) error {
	removal, err := remove.PlanRemoval(cmd.Context(), cfg, args[0])
	if err != nil {
		return err
	}
	defer removal.Close()
	if !removal.Known {
		return report(cmd, removal, func(p *page) {
			p.linef("Nothing to remove: no region is known as %q. The configuration's other regions are %q.", removal.Region, cfg.Peers())
		})
	}
	for _, warning := range removal.Warnings {
		_, _ = fmt.Fprintln(cmd.ErrOrStderr(), "Warning:", escape(warning))
	}
	if err := confirm(cmd, "Remove region "+removal.Region+" from the mesh?"); err != nil {
		return err
	}
	if err := removal.Run(cmd.Context()); err != nil {
		return err
	}
	err = report(cmd, removal, func(p *page) {
		p.linef("Removed %s from %s.", removal.Region, strings.Join(removal.RemovedFrom, ", "))
		if removal.Held > 0 {
			p.linef("It may owe %d compensations, which are held here: idemesh compensations list --reason region_removed", removal.Held)
		}
		p.linef("Take it out of every configuration and restart the agents. An agent that starts with it listed adds it again.")
	})
	if err == nil && len(removal.Unreached) > 0 {
		return fmt.Errorf("%s could not be reached; run the command again when it can", strings.Join(removal.Unreached, ", "))
	}
	return err
}
