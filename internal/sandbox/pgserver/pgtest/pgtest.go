// Package pgtest gives tests real Postgres databases. It needs no TestMain:
// the shared server starts on first use and ends with the test binary.
package pgtest

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// The roles of every server, as package pgserver describes them.
const (
	Superuser = pgserver.Superuser
	Owner     = pgserver.Owner
	App       = pgserver.App
	Agent     = pgserver.Agent
)

var (
	startShared = sync.OnceValues(func() (*pgserver.Server, error) {
		return pgserver.Start(context.Background(), pgserver.Options{})
	})
	shared    atomic.Pointer[pgserver.Server]
	databases atomic.Int64
)

// Shared returns the test binary's server. Tests must not stop or reconfigure
// it. A transaction held open in any of its databases delays the creation of
// slots in all of them.
func Shared(t testing.TB) *pgserver.Server {
	t.Helper()
	server, err := startShared()
	if err != nil {
		t.Fatal(err)
	}
	shared.Store(server)
	return server
}

// NewServer starts a server that the test may stop, crash or reconfigure.
func NewServer(t testing.TB, options pgserver.Options) *pgserver.Server {
	t.Helper()
	server, err := pgserver.Start(t.Context(), options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := server.Close(); err != nil {
			t.Error(err)
		}
	})
	return server
}

// DB is a database whose methods fail the test on any error.
type DB struct {
	pgserver.Database
	t     testing.TB
	mu    sync.Mutex
	pools map[string]*pgxpool.Pool
}

// New creates an empty database on the shared server, for the length of the
// test. Clauses go to CREATE DATABASE.
func New(t testing.TB, clauses ...string) *DB {
	t.Helper()
	return NewOn(t, Shared(t), clauses...)
}

// NewOn is New on a given server.
func NewOn(t testing.TB, server *pgserver.Server, clauses ...string) *DB {
	t.Helper()
	database, err := server.CreateDatabase(t.Context(), fmt.Sprintf("test_%d", databases.Add(1)), clauses...)
	if err != nil {
		t.Fatal(err)
	}
	if server == shared.Load() {
		t.Cleanup(func() {
			ctx, cancel := context.WithTimeout(context.Background(), wait.Patience)
			defer cancel()
			if err := database.Drop(ctx); err != nil {
				t.Error(err)
			}
		})
	}
	return Use(t, database)
}

// Use wraps a database that the caller creates and drops.
func Use(t testing.TB, database pgserver.Database) *DB {
	db := &DB{Database: database, t: t, pools: map[string]*pgxpool.Pool{}}
	t.Cleanup(func() {
		for _, pool := range db.pools {
			// Close would wait for ever on a transaction that a failed test left open.
			go pool.Close()
		}
	})
	return db
}

// Pool returns the role's pool, the same one each time.
func (db *DB) Pool(role string) *pgxpool.Pool {
	db.t.Helper()
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.pools[role] == nil {
		config, err := pgxpool.ParseConfig(db.URL(role))
		if err != nil {
			db.t.Fatal(err)
		}
		config.MaxConns = 16
		// Tests alter tables and crash servers under their pools.
		config.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeDescribeExec
		config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return db.Server != shared.Load() }
		if db.pools[role], err = pgxpool.NewWithConfig(context.Background(), config); err != nil {
			db.t.Fatal(err)
		}
	}
	return db.pools[role]
}

// Connect opens a session of the test's own.
func (db *DB) Connect(role string) *pgx.Conn {
	db.t.Helper()
	conn, err := pgx.Connect(context.Background(), db.URL(role))
	if err != nil {
		db.t.Fatal(err)
	}
	db.t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

// Exec runs SQL as the role and returns the number of rows affected. Without
// arguments the SQL may hold several statements.
func (db *DB) Exec(role, sql string, args ...any) int64 {
	db.t.Helper()
	tag, err := db.Pool(role).Exec(context.Background(), sql, args...)
	if err != nil {
		db.t.Fatalf("%s: %v", sql, err)
	}
	return tag.RowsAffected()
}

// Column returns the values of a one-column query, run as the superuser.
func Column[V any](db *DB, sql string, args ...any) []V {
	db.t.Helper()
	rows, _ := db.Pool(Superuser).Query(context.Background(), sql, args...)
	values, err := pgx.CollectRows(rows, pgx.RowTo[V])
	if err != nil {
		db.t.Fatalf("%s: %v", sql, err)
	}
	return values
}

// Value is Column for a query that returns exactly one row.
func Value[V any](db *DB, sql string, args ...any) V {
	db.t.Helper()
	values := Column[V](db, sql, args...)
	if len(values) != 1 {
		db.t.Fatalf("%s: got %d rows, want one", sql, len(values))
	}
	return values[0]
}
