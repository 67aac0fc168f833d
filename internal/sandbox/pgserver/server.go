// Package pgserver runs real, disposable Postgres servers on loopback, for the
// demo and for tests.
package pgserver

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// Options describes a server. The zero value suits a test.
type Options struct {
	// Installation defaults to what Find returns.
	Installation Installation
	// Settings adds to and overrides the defaults, such as fsync = off.
	Settings map[string]string
	// Env adds to the server's environment.
	Env []string
	// Password, if set, is required of every role. Otherwise loopback is trusted.
	Password string
	// Distinct gives the server a system identifier of its own, at the cost of
	// an initdb. Other servers are copies of one cluster.
	Distinct bool
}

var defaultSettings = map[string]string{
	"listen_addresses":           "127.0.0.1",
	"unix_socket_directories":    "",
	"wal_level":                  "logical",
	"max_replication_slots":      "200",
	"max_wal_senders":            "200",
	"max_connections":            "400",
	"shared_buffers":             "32MB",
	"dynamic_shared_memory_type": "mmap",
	"fsync":                      "off",
	"jit":                        "off",
	"log_checkpoints":            "off",
	"log_line_prefix":            "%m [%p] %u@%d ",
}

// Server is one Postgres cluster in a temporary directory. Both go away when
// this process ends, however it ends. Methods that stop or start it must not
// be called concurrently.
type Server struct {
	options Options
	home    *home
	primary string // a standby's source
	port    *loopback.Port
	process *os.Process // nil while stopped
	exited  chan struct{}
}

// Start creates a server and returns once it takes connections.
func Start(ctx context.Context, options Options) (*Server, error) {
	s, err := newServer(ctx, options)
	if err != nil {
		return nil, err
	}
	err = s.initialize(ctx)
	if err == nil && options.Password != "" {
		err = s.requirePassword(ctx)
	}
	if err == nil {
		err = s.Restart(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func newServer(ctx context.Context, options Options) (*Server, error) {
	s := &Server{options: options}
	var err error
	if options.Installation.Dir == "" {
		if s.options.Installation, err = Find(ctx); err != nil {
			return nil, err
		}
	}
	if s.port, err = loopback.ReservePort(); err != nil {
		return nil, err
	}
	if s.home, err = newHome(); err != nil {
		s.port.Release()
		return nil, fmt.Errorf("make a directory for Postgres: %w", err)
	}
	return s, nil
}

// Process returns the server's first process, or nil while it is stopped.
func (s *Server) Process() *os.Process { return s.process }

// Addr returns the server's host:port, which a restart keeps.
func (s *Server) Addr() string { return s.port.Addr() }

// URL returns a connection string.
func (s *Server) URL(role, database string) string { return s.urlVia(s.Addr(), role, database) }

func (s *Server) urlVia(addr, role, database string) string {
	u := url.URL{Scheme: "postgres", User: url.User(role), Host: addr, Path: "/" + database, RawQuery: "sslmode=disable"}
	if s.options.Password != "" {
		u.User = url.UserPassword(role, s.options.Password)
	}
	return u.String()
}

// Log returns all that the server has logged.
func (s *Server) Log() string {
	log, _ := os.ReadFile(s.logPath())
	return string(log)
}

func (s *Server) logPath() string { return filepath.Join(s.home.dir, "log") }

// Program returns the path of one that came with the server, such as pg_dump.
func (s *Server) Program(name string) string { return filepath.Join(s.options.Installation.Dir, name) }

// Restart stops the server if it runs, and starts it on the same port.
func (s *Server) Restart(ctx context.Context) error {
	if err := s.Stop(ctx); err != nil {
		return err
	}
	if err := s.launch(); err != nil {
		return fmt.Errorf("start Postgres: %w", err)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	err := wait.Until(ctx, func() error {
		select {
		case <-s.exited:
			cancel(errors.New("it exited"))
		default:
		}
		return s.Exec(ctx, "SELECT")
	})
	if err != nil {
		return fmt.Errorf("start Postgres: %w\n%s", err, s.Log())
	}
	return nil
}

func (s *Server) launch() error {
	if err := s.writeSettings(); err != nil {
		return err
	}
	log, err := os.OpenFile(s.logPath(), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := s.home.command(context.Background(), s.Program("postgres"), "-D", s.home.data())
	cmd.Stdout, cmd.Stderr, cmd.Env = log, log, append(cmd.Environ(), s.options.Env...)
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	s.process, s.exited = cmd.Process, exited
	return nil
}

// writeSettings uses the file, not flags, so that ALTER SYSTEM can override it.
func (s *Server) writeSettings() error {
	settings := maps.Clone(defaultSettings)
	maps.Copy(settings, s.options.Settings)
	settings["port"] = strconv.Itoa(s.port.Number)
	settings["primary_conninfo"] = s.primary
	var text strings.Builder
	for name, value := range settings {
		fmt.Fprintf(&text, "%s = %s\n", name, quote(value))
	}
	return os.WriteFile(filepath.Join(s.home.data(), "postgresql.conf"), []byte(text.String()), 0o600)
}

// Stop shuts the server down as `pg_ctl stop -m fast` does.
func (s *Server) Stop(ctx context.Context) error { return s.signal(ctx, syscall.SIGINT) }

// Crash ends the server without a checkpoint, so that the next start recovers.
func (s *Server) Crash() { _ = s.signal(context.Background(), syscall.SIGQUIT) }

func (s *Server) signal(ctx context.Context, signal syscall.Signal) error {
	if s.process == nil {
		return nil
	}
	// This fails only if the process has already exited.
	_ = s.process.Signal(signal)
	select {
	case <-s.exited:
		s.process = nil
		return nil
	case <-ctx.Done():
		return fmt.Errorf("stop Postgres: %w", context.Cause(ctx))
	}
}

// Close ends the server and removes its files.
func (s *Server) Close() error {
	s.Crash()
	s.port.Release()
	return s.home.remove()
}

// Exec runs SQL as the superuser, in the database postgres.
func (s *Server) Exec(ctx context.Context, sql string, args ...any) error {
	return Database{Server: s, Name: "postgres"}.Exec(ctx, Superuser, sql, args...)
}

// CreateDatabase creates a database that Owner owns. Clauses, such as
// "ENCODING 'LATIN1' TEMPLATE template0", go to CREATE DATABASE.
func (s *Server) CreateDatabase(ctx context.Context, name string, clauses ...string) (Database, error) {
	sql := fmt.Sprintf("CREATE DATABASE %s OWNER %s %s", pgx.Identifier{name}.Sanitize(), Owner, strings.Join(clauses, " "))
	return Database{Server: s, Name: name}, s.Exec(ctx, sql)
}
