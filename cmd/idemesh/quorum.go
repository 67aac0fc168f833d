package main

import (
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/mesh/quorum"
)

func newQuorum() *cobra.Command {
	return newGroup("quorum", "Look after this region's votes on quorum routes", withDatabase(&cobra.Command{
		Use:   "recopy",
		Short: "Stop voting until the peers' grants have been copied",
		Long: `The agent does this by itself when it notices that its database was restored or
failed over. Run it after restoring a disk snapshot, before the agent starts:
a snapshot from the last seconds can pass for a restart.`,
	}, func(cmd *cobra.Command, _ []string, pool *pgxpool.Pool) error {
		if err := quorum.Recopy(cmd.Context(), pool); err != nil {
			return err
		}
		_, err := fmt.Fprintln(cmd.OutOrStdout(), "This region votes again once its agent has copied the peers' grants. Follow it with: idemesh status")
		return err
	}))
}

func describeQuorum(p *page, status quorum.Status) {
	state := fmt.Sprintf("voting; a key needs %d of %s", status.Majority, strings.Join(status.Regions, ", "))
	switch {
	case !status.Voting:
		state = "not voting until enough peers' agents answer; only quorum routes need it"
	case status.Changing:
		state += "; the change of regions is not finished"
	}
	p.row("Quorum", state)
}
