package pgserver

import (
	"context"
	"errors"
	"os"
	"path/filepath"
)

// SwitchOver promotes the standby, and has this server follow it. It keeps its files, and so its slots.
func (s *Server) SwitchOver(ctx context.Context, standby *Server) error {
	return s.whileStopped(ctx, func() error {
		s.primary = standby.URL(Superuser, "postgres")
		signal := filepath.Join(s.home.data(), "standby.signal")
		return errors.Join(standby.Promote(ctx), os.WriteFile(signal, nil, 0o600), s.home.own(signal))
	})
}
