package pgserver

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// Backup copies the data directory, replication slots included, into dir,
// which must be empty. The server is down meanwhile, as pg_basebackup would
// leave out the slots.
func (s *Server) Backup(ctx context.Context, dir string) error {
	return s.whileStopped(ctx, func() error { return os.CopyFS(dir, os.DirFS(s.home.data())) })
}

// Restore replaces all of the server's data with a Backup, and starts it.
func (s *Server) Restore(ctx context.Context, dir string) error {
	s.Crash()
	return s.whileStopped(ctx, func() error { return s.home.fill(dir) })
}

func (s *Server) whileStopped(ctx context.Context, work func() error) error {
	if err := s.Stop(ctx); err != nil {
		return err
	}
	return errors.Join(work(), s.Restart(ctx))
}

// Standby restarts the server, and returns a copy that follows it by physical
// replication. Like a base backup, the copy has none of its slots.
func (s *Server) Standby(ctx context.Context) (*Server, error) {
	standby, err := newServer(ctx, s.options)
	if err != nil {
		return nil, err
	}
	err = s.whileStopped(ctx, func() error { return standby.copyOf(s) })
	if err == nil {
		err = standby.Restart(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, standby.Close())
	}
	return standby, nil
}

func (s *Server) copyOf(primary *Server) error {
	if err := s.home.fill(primary.home.data()); err != nil {
		return err
	}
	slots, _ := filepath.Glob(filepath.Join(s.home.data(), "pg_replslot", "*"))
	for _, slot := range slots {
		if err := os.RemoveAll(slot); err != nil {
			return err
		}
	}
	return s.follow(primary)
}

// follow makes the stopped server a standby.
func (s *Server) follow(primary *Server) error {
	s.primary = primary.URL(Superuser, "postgres")
	signal := filepath.Join(s.home.data(), "standby.signal")
	return errors.Join(os.WriteFile(signal, nil, 0o600), s.home.own(signal))
}

// SwitchOver promotes the standby, and has this server follow it. It keeps its files, and so its slots.
func (s *Server) SwitchOver(ctx context.Context, standby *Server) error {
	return s.whileStopped(ctx, func() error { return errors.Join(standby.Promote(ctx), s.follow(standby)) })
}

// Promote makes a standby writable, on a new timeline.
func (s *Server) Promote(ctx context.Context) error {
	if err := s.Exec(ctx, "DO $$ BEGIN ASSERT pg_promote(wait_seconds => 300); END $$"); err != nil {
		return fmt.Errorf("promote: %w", err)
	}
	return nil
}

// Replace crashes the other server and restarts this one at its address, as a
// failover that moves a host name does. The other's URLs then lead here.
func (s *Server) Replace(ctx context.Context, other *Server) error {
	other.Crash()
	return s.whileStopped(ctx, func() error {
		s.port.Release()
		s.port = other.port
		return nil
	})
}
