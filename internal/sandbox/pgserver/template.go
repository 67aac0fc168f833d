package pgserver

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// The roles of every server. Only the first is a superuser.
const (
	Superuser = "postgres"
	// Owner owns databases and tables, and runs migrations.
	Owner = "owner"
	// App stands for the application, and has only what it is granted.
	App = "app"
	// Agent has LOGIN REPLICATION, and otherwise only what it is granted.
	Agent = "agent"
)

const createRoles = "CREATE ROLE " + Owner + " LOGIN; CREATE ROLE " + App + " LOGIN; CREATE ROLE " + Agent + " LOGIN REPLICATION"

// initialize fills the data directory. Copying is ten times cheaper than
// initdb, so the first result is kept in the user's cache, if there is one.
func (s *Server) initialize(ctx context.Context) error {
	cache, err := cacheDir()
	if err != nil || s.options.Distinct {
		return s.initdb(ctx)
	}
	recipe := sha256.Sum256([]byte(s.options.Installation.Dir + createRoles))
	template := filepath.Join(cache, fmt.Sprintf("template-%s-%x", s.options.Installation.Version, recipe[:4]))
	if _, err := os.Stat(template); err == nil {
		return s.home.fill(template)
	}
	if err := s.initdb(ctx); err != nil {
		return err
	}
	// A cache that cannot be written only costs time.
	_ = publish(template, func(draft string) error { return os.CopyFS(draft, os.DirFS(s.home.data())) })
	return nil
}

func (s *Server) initdb(ctx context.Context) error {
	initdb := s.home.command(ctx, s.Program("initdb"), "--pgdata", s.home.data(),
		"--username", Superuser, "--auth", "trust", "--encoding", "UTF8", "--locale", "C", "--no-sync")
	if out, err := initdb.CombinedOutput(); err != nil {
		return fmt.Errorf("initdb: %w\n%s", err, out)
	}
	return s.offline(ctx, createRoles)
}

// requirePassword closes the server to the machine's other users.
func (s *Server) requirePassword(ctx context.Context) error {
	var sql strings.Builder
	for _, role := range []string{Superuser, Owner, App, Agent} {
		fmt.Fprintf(&sql, "ALTER ROLE %s PASSWORD %s;", role, quote(s.options.Password))
	}
	if err := s.offline(ctx, sql.String()); err != nil {
		return err
	}
	const rules = "host all all 127.0.0.1/32 scram-sha-256\nhost replication all 127.0.0.1/32 scram-sha-256\n"
	return os.WriteFile(filepath.Join(s.home.data(), "pg_hba.conf"), []byte(rules), 0o600)
}

// offline runs one line of SQL on the stopped server.
func (s *Server) offline(ctx context.Context, sql string) error {
	single := s.home.command(ctx, s.Program("postgres"), "--single", "-D", s.home.data(), "-F", "-c", "exit_on_error=on", "postgres")
	single.Stdin = strings.NewReader(sql + "\n")
	if out, err := single.CombinedOutput(); err != nil {
		return fmt.Errorf("set up roles: %w\n%s", err, out)
	}
	return nil
}

// quote writes a string as both SQL and postgresql.conf read it.
func quote(value string) string { return "'" + strings.ReplaceAll(value, "'", "''") + "'" }
