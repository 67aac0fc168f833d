// Package db connects to a region's database. The packages below it work on that database.
package db

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/keytable"
)

// Application names this release's sessions by its format.
var Application = fmt.Sprintf("idemesh/%d", keytable.Format)

// sessionSettings make every server print and read values alike, and undo
// role or database defaults that would break a merge or end a link.
var sessionSettings = map[string]string{
	"client_encoding":                     "UTF8",
	"client_min_messages":                 "notice",
	"DateStyle":                           "ISO, YMD",
	"TimeZone":                            "UTC",
	"IntervalStyle":                       "postgres",
	"bytea_output":                        "hex",
	"extra_float_digits":                  "3",
	"array_nulls":                         "on",
	"xmloption":                           "content",
	"lc_monetary":                         "C",
	"default_transaction_isolation":       "read committed",
	"statement_timeout":                   "0",
	"lock_timeout":                        "0",
	"standard_conforming_strings":         "on",
	"quote_all_identifiers":               "off",
	"transform_null_equals":               "off",
	"row_security":                        "on",
	"idle_session_timeout":                "0",
	"idle_in_transaction_session_timeout": "30s",
	"jit":                                 "off",
}

// ConnConfig returns the settings for one Dial. It holds the credentials of this moment, so do not keep it.
func ConnConfig(url string) (*pgx.ConnConfig, error) {
	config, err := parse(url)
	if err != nil {
		return nil, err
	}
	return config.ConnConfig, nil
}

// Dial makes a single connection like those of Connect.
func Dial(ctx context.Context, config *pgx.ConnConfig) (*pgx.Conn, error) {
	config = config.Copy()
	packSettings(config.RuntimeParams)
	return pgx.ConnectConfig(ctx, config)
}

// EachHost returns settings that reach only one host, primary or not, for each host that config lists.
func EachHost(config *pgx.ConnConfig) (hosts []*pgx.ConnConfig) {
	ways := func(c *pgx.ConnConfig) []*pgconn.FallbackConfig {
		return append([]*pgconn.FallbackConfig{{Host: c.Host, Port: c.Port, TLSConfig: c.TLSConfig}}, c.Fallbacks...)
	}
	// Under sslmode=prefer there are two ways to a host, with and without TLS.
	same := func(a, b *pgconn.FallbackConfig) bool { return a.Host == b.Host && a.Port == b.Port }
	for _, host := range slices.CompactFunc(ways(config), same) {
		one := config.Copy()
		its := slices.DeleteFunc(ways(one), func(way *pgconn.FallbackConfig) bool { return !same(way, host) })
		one.Host, one.Port, one.TLSConfig, one.Fallbacks, one.ValidateConnect = host.Host, host.Port, its[0].TLSConfig, its[1:], nil
		hosts = append(hosts, one)
	}
	return hosts
}

func parse(url string) (*pgxpool.Config, error) {
	config, err := pgxpool.ParseConfig(url)
	if file, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("a database address names a file that cannot be read: %w", file)
	} else if err != nil {
		// The parser's own error can quote a password.
		return nil, errors.New("a database address is not a valid Postgres connection string, or its certificate does not fit its key; write it as postgres://user@host/database")
	}
	conn := config.ConnConfig
	maps.Copy(conn.RuntimeParams, sessionSettings)
	conn.RuntimeParams["application_name"] = cmp.Or(conn.RuntimeParams["application_name"], Application)
	conn.ConnectTimeout = cmp.Or(conn.ConnectTimeout, QuickTimeout)
	conn.AfterConnect, conn.OnNotice = adaptToServer, noteCancelledWait
	if conn.ValidateConnect == nil {
		// Of several hosts, follow whichever has been promoted.
		conn.ValidateConnect = requirePrimary
	}
	return config, nil
}

var optionEscaper = strings.NewReplacer(`\`, `\\`, " ", `\ `, "\t", "\\\t", "\n", "\\\n")

// packSettings moves the settings into the parameter `options`. Some proxies drop every other way to send them.
func packSettings(params map[string]string) {
	for _, name := range slices.Sorted(maps.Keys(params)) {
		if name != "options" && name != "application_name" && name != "replication" {
			params["options"] = strings.TrimLeft(params["options"]+" -c "+optionEscaper.Replace(name+"="+params[name]), " ")
			delete(params, name)
		}
	}
}

// adaptToServer makes the settings that depend on what the server has said of itself.
func adaptToServer(ctx context.Context, conn *pgconn.PgConn) error {
	var sql string
	var major int
	_, _ = fmt.Sscanf(conn.ParameterStatus("server_version"), "%d", &major)
	if major >= 17 {
		sql += "SET transaction_timeout = 0;" // A scan takes as long as its rows take to merge.
	}
	if conn.ParameterStatus("server_encoding") == "SQL_ASCII" {
		sql += "SET client_encoding = SQL_ASCII;" // Otherwise it refuses to send a row that is not UTF-8.
	}
	if sql == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, QuickTimeout)
	defer cancel()
	return conn.Exec(ctx, sql).Close()
}

// LostSettings names the session settings that did not reach the server.
func LostSettings(ctx context.Context, conn *pgx.Conn) ([]string, error) {
	rows, _ := conn.Query(ctx, "SELECT name FROM pg_settings WHERE name = ANY ($1::text[]) AND source NOT IN ('client', 'session') ORDER BY name",
		slices.Collect(maps.Keys(sessionSettings)))
	return pgx.CollectRows(rows, pgx.RowTo[string])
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
