package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/quorum"
	"github.com/idemesh/idemesh/internal/store"
)

func newQuorum() *cobra.Command {
	return newGroup("quorum", "Look after this region's votes on quorum routes", withConfig(&cobra.Command{
		Use:   "recopy",
		Short: "Stop voting until the peers' grants have been copied",
		Long: `The agent does this by itself when it notices that its database was restored or
failed over. Run it after restoring a disk snapshot, before the agent starts:
a snapshot from the last seconds can pass for a restart.`,
	}, func(cmd *cobra.Command, _ []string, cfg *config.Config) error {
		pool, err := store.Connect(cmd.Context(), cfg.Local().Database)
		if err != nil {
			return err
		}
		defer pool.Close()
		if _, err := store.NewReader(cmd.Context(), pool, cfg.Region); err != nil {
			return err
		}
		if err := quorum.Recopy(cmd.Context(), pool); err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s votes again once its agent has copied the peers' grants. Follow it with: idemesh status\n", cfg.Region)
		return err
	}))
}

func describeQuorum(p *page, status quorum.Status) {
	state := fmt.Sprintf("voting; a key needs %d of %s", status.Majority, strings.Join(status.Regions, ", "))
	switch {
	case !status.Voting:
		state = "not voting until the agent has heard from enough peers"
	case status.Changing:
		state += "; the change of regions is not finished"
	}
	p.row("Quorum", state)
}
