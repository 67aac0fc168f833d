// Package db connects to a region's database. The packages below it work on that database.
package db

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/keytable"
)

// Application names this release's sessions by the format that it reads. The first release named them "idemesh".
var Application = fmt.Sprintf("idemesh/%d", keytable.Format)

// sessionSettings make every server print and read values alike, and undo
// role or database defaults that would break a merge.
var sessionSettings = map[string]string{
	"client_encoding":               "UTF8",
	"DateStyle":                     "ISO, YMD",
	"TimeZone":                      "UTC",
	"IntervalStyle":                 "postgres",
	"bytea_output":                  "hex",
	"extra_float_digits":            "3",
	"array_nulls":                   "on",
	"xmloption":                     "content",
	"lc_monetary":                   "C",
	"default_transaction_isolation": "read committed",
	"statement_timeout":             "0",
	"lock_timeout":                  "0",
	"jit":                           "off",
}

// Connect returns a pool that connects on first use.
func Connect(ctx context.Context, url string) (*pgxpool.Pool, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, errBadURL
	}
	configure(config.ConnConfig)
	config.MaxConns = max(config.MaxConns, 8)
	return pgxpool.NewWithConfig(ctx, config)
}

// ConnConfig returns the settings for a single connection like those of Connect.
func ConnConfig(url string) (*pgx.ConnConfig, error) {
	config, err := pgxpool.ParseConfig(url) // It knows to strip the pool's own parameters.
	if err != nil {
		return nil, errBadURL
	}
	configure(config.ConnConfig)
	return config.ConnConfig, nil
}

// The parser's own error can quote a password.
var errBadURL = errors.New("a database address is not a valid Postgres connection string; write it as postgres://user@host/database")

func configure(config *pgx.ConnConfig) {
	maps.Copy(config.RuntimeParams, sessionSettings)
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = Application
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 5 * time.Second
	}
	if config.ValidateConnect == nil {
		// Of several hosts, follow whichever has been promoted.
		config.ValidateConnect = requirePrimary
	}
}

// requirePrimary saves a round trip where the server has said what it is. A pooler may not pass that on.
func requirePrimary(ctx context.Context, conn *pgconn.PgConn) error {
	if conn.ParameterStatus("in_hot_standby") == "off" {
		return nil
	}
	return pgconn.ValidateConnectTargetSessionAttrsPrimary(ctx, conn)
}

// QuickTimeout is how long a short statement may take before its connection counts as hung.
const QuickTimeout = 5 * time.Second

// QueryRow runs a statement that should be quick.
func QueryRow(ctx context.Context, conn *pgx.Conn, sql string, args []any, into ...any) error {
	ctx, cancel := context.WithTimeout(ctx, QuickTimeout)
	defer cancel()
	return conn.QueryRow(ctx, sql, args...).Scan(into...)
}

// Close closes a connection without waiting on a link that hangs.
func Close(conn interface{ Close(context.Context) error }) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx)
}
