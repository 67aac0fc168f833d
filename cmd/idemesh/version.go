package main

import (
	"cmp"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/keytable"
)

// version is set by the linker.
var version string

func releaseVersion() string {
	if build, ok := debug.ReadBuildInfo(); ok {
		return cmp.Or(version, build.Main.Version)
	}
	return version
}

func newVersion() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "version",
		Short: "Print the version, and the format that regions exchange",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			build := struct {
				Version string `json:"version"`
				Format  int    `json:"format"`
				Go      string `json:"go"`
			}{releaseVersion(), keytable.Format, runtime.Version()}
			c := call{Command: cmd}
			return c.report(build, func(p *page) {
				p.linef("idemesh %s (format %d, %s)", build.Version, build.Format, build.Go)
			})
		},
	})
}
