package main

import (
	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/sandbox/demo"
)

func newDemo() *cobra.Command {
	options := demo.Options{Version: releaseVersion()}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Watch three regions catch a double charge, on this machine",
		Long: `Starts three Postgres servers, three agents and a payments application on
loopback, and plays a story. Then it keeps running until Ctrl-C, and cleans up.

It uses an installed Postgres 15 or later. Without one, it fetches
conda-forge's build with micromamba, if that is on PATH, into your cache
directory (as root, into /var/cache/idemesh).`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			options.Out = escaping{cmd.OutOrStdout()}
			return demo.Run(cmd.Context(), options)
		},
	}
	cmd.Flags().BoolVar(&options.Once, "once", false, "play the story, check it and exit")
	return cmd
}
