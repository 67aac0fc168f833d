package main

import (
	"fmt"

	"github.com/spf13/cobra"
)

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "idemesh",
		Short: "Make idempotency keys hold across regions",
		Long: `idemesh replicates an idempotency table between the Postgres databases of
several regions, routes retries while replication lags, and queues a
compensation for each request that still ran twice.

Start with: idemesh demo`,
		Version:       releaseVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("idemesh {{.Version}}\n")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	root.AddCommand(
		newCompensations(),
		newConflicts(),
		newDemo(),
		newDoctor(),
		newFailover(),
		newInit(),
		newKeys(),
		newMigrate(),
		newQuorum(),
		newReconcile(),
		newRegion(),
		newRun(),
		newStatus(),
		newUninstall(),
		newVerify(),
		newVersion(),
	)
	return root
}

// newGroup returns a command that only holds others. Left to itself, cobra
// answers a misspelt subcommand with help and exit status 0.
func newGroup(use, short string, commands ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{
		Use:                        use,
		Short:                      short,
		SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return cmd.Help()
			}
			fix := "see " + cmd.CommandPath() + " --help"
			if meant := cmd.SuggestionsFor(args[0]); len(meant) > 0 {
				fix = "did you mean " + meant[0] + "?"
			}
			return fmt.Errorf("%s has no command %q; %s", cmd.CommandPath(), args[0], fix)
		},
	}
	group.AddCommand(commands...)
	return group
}
