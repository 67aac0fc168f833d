package main

import (
	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/compensation"
)

func newConflicts() *cobra.Command {
	conflicts := listing[compensation.Conflict]{
		noun: "conflicts", page: (*compensation.Queue).Conflicts,
		flags: func(cmd *cobra.Command, f *compensation.Filter) {
			cmd.Flags().StringVar(&f.Kind, "kind", "", "only this `kind`: duplicate, payload_mismatch, same_effect, copies_differ or refused_update")
		},
		header: []any{"ID", "DETECTED", "KIND", "LOSER", "WINNER", "KEY"},
		row: func(c compensation.Conflict) []any {
			return []any{c.ID, instant(c.DetectedAt), c.Kind, c.Loser.Region, c.Winner.Region, keyText(c.Named)}
		},
	}
	show := withJSON(&cobra.Command{Use: "show ID", Short: "Show a conflict's two rows, and the rule that decided", Args: oneID})
	return newGroup("conflicts", "Look at the conflicts that this region has seen",
		conflicts.list(), conflicts.export(), withStore(show, showConflict))
}

func showConflict(c *call) error {
	conflict, err := c.queue.Conflict(c.Context(), c.args[0])
	if err != nil {
		return err
	}
	return c.report(conflict, func(p *page) {
		p.row("Conflict", conflict.ID)
		p.row("Key", keyText(conflict.Named))
		p.row("Kind", conflict.Kind)
		p.row("Rule", explained(conflict.Rule))
		p.row("Detected", instant(conflict.DetectedAt))
		describePair(p, conflict.Pair)
	})
}
