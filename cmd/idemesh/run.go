package main

import (
	"errors"
	"io"
	"log/slog"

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
says why.`,
	}
	format := cmd.Flags().String("log-format", "text", "`format` of the log: text or json")
	level := cmd.Flags().String("log-level", "info", "lowest `level` to log: debug, info, warn or error")
	return withConfig(cmd, func(cmd *cobra.Command, _ []string, cfg *config.Config) error {
		logger, err := newLogger(cmd.ErrOrStderr(), *format, *level)
		if err != nil {
			return err
		}
		return agent.Run(cmd.Context(), agent.Options{Config: cfg, Logger: logger.With("region", cfg.Region), Version: releaseVersion()})
	})
}

func newLogger(w io.Writer, format, lowest string) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(lowest)) != nil {
		return nil, errors.New("--log-level must be debug, info, warn or error")
	}
	options := &slog.HandlerOptions{Level: level}
	switch format {
	case "text":
		return slog.New(slog.NewTextHandler(w, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(w, options)), nil
	}
	return nil, errors.New("--log-format must be text or json")
}
