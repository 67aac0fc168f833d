package main

import (
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/config"
)

func newRun() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run this region's agent",
		Long: `Runs until SIGINT or SIGTERM, and logs to standard error. Regions may be
migrated and started in any order: the agent waits for what is missing and
says why.

SIGHUP reloads the file. One that is wrong, or needs a restart, changes nothing.`,
	}
	format := cmd.Flags().String("log-format", "text", "`format` of the log: text or json")
	level := cmd.Flags().String("log-level", "info", "lowest `level` to log: debug, info, warn or error")
	return withConfig(cmd, func(c *call) error {
		logger, err := newLogger(c.ErrOrStderr(), *format, *level)
		if err != nil {
			return err
		}
		logger = logger.With("region", c.cfg.Region)
		logLibrariesTo(logger)
		reload := make(chan os.Signal, 1)
		signal.Notify(reload, syscall.SIGHUP)
		load := func() (*config.Config, error) { return loadConfig(cmd) }
		// The heap is small and short-lived. This is never touched, and only has it collected less often.
		defer runtime.KeepAlive(make([]byte, 12<<20))
		return agent.Run(c.Context(), agent.Options{Config: c.cfg, Load: load, Reload: reload, Logger: logger, Version: releaseVersion()})
	})
}
