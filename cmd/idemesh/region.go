package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/ops/remove"
)

func newRegion() *cobra.Command {
	remove := &cobra.Command{
		Use:   "remove NAME",
		Short: "Retire another region",
		Long: `Run it in one region that stays, while the agents run and the configuration
still lists NAME. It waits until NAME's last rows have reached the others, lists
what NAME may still owe as held compensations here, and has the others stop
waiting for NAME. It works when NAME is lost for good, and is safe to repeat.

Then stop NAME's agent, take NAME out of every configuration, and reload the
other agents.`,
		Args: cobra.ExactArgs(1),
	}
	return newGroup("region", "Pause, resume or remove a region", withMesh(withJSON(withYes(remove)), removeRegion), newPause(), newResume())
}

func removeRegion(c *call) error {
	removal, err := remove.Member{Store: c.store, Node: c.node}.PlanRemoval(c.Context(), c.cfg.Peers(), c.args[0])
	if err != nil {
		return err
	}
	if !removal.Known {
		return c.report(removal, func(p *page) {
			p.linef("Nothing to remove: no region is known as %q. The configuration's other regions are %q.", removal.Region, c.cfg.Peers())
		})
	}
	for _, warning := range removal.Warnings {
		_, _ = fmt.Fprintln(c.ErrOrStderr(), "Warning:", escape(warning))
	}
	if err := c.confirm("Remove region " + removal.Region + " from the mesh?"); err != nil {
		return err
	}
	if err := removal.Run(c.Context()); err != nil {
		return err
	}
	err = c.report(removal, func(p *page) {
		p.linef("Removed %s from %s.", removal.Region, strings.Join(removal.RemovedFrom, ", "))
		if removal.Held > 0 {
			p.linef("It may owe %d compensations, which are held here: idemesh compensations list --reason region_removed", removal.Held)
		}
		p.linef("Stop its agent, take it out of every configuration, and reload the others. An agent that starts or reloads with it listed adds it again.")
	})
	if err == nil && len(removal.Unreached) > 0 {
		return fmt.Errorf("%s could not be reached; run the command again when it can", strings.Join(removal.Unreached, ", "))
	}
	return err
}
