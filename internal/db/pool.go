package db

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

const (
	// poolSize does not grow with the cores, so that a server's max_connections can be planned.
	poolSize = 8
	// pingAfter is how long a connection may be idle and still be used unchecked.
	pingAfter = time.Second
	// fullPause is how long a server that is out of connections is not asked for another.
	fullPause = 250 * time.Millisecond
	// cancelTimeout bounds how long a broken connection keeps its place in the pool, to cancel its statement.
	cancelTimeout = 2 * time.Second

	openedAt = "idemesh.opened"
)

// Connect returns a pool that connects on first use. Each new connection reads
// the password file and the certificates anew, since they are rotated.
func Connect(ctx context.Context, url string, adjustments ...func(*pgxpool.Config)) (_ *pgxpool.Pool, err error) {
	config, err := parse(url)
	if err != nil {
		return nil, err
	}
	if !strings.Contains(url, "pool_max_conns") || config.MaxConns < poolSize {
		config.MaxConns = poolSize
	}
	for _, adjust := range adjustments {
		adjust(config)
	}
	h := &poolHooks{url: url, pingTimeout: cmp.Or(config.PingTimeout, time.Second)}
	config.BeforeConnect, config.ShouldPing, config.BeforeClose = h.prepare, h.unfit, closeIfBroken
	h.pool, err = pgxpool.NewWithConfig(ctx, config)
	return h.pool, err
}

// poolHooks keep a pool useful when its server is full, read-only or replaced.
type poolHooks struct {
	pool        *pgxpool.Pool
	url         string
	pingTimeout time.Duration
	// full is the server's last refusal for want of connections.
	full atomic.Pointer[refusal]
}

type refusal struct {
	err error
	at  time.Time
}

func (h *poolHooks) prepare(_ context.Context, next *pgx.ConnConfig) error {
	if last := h.full.Load(); last != nil && time.Since(last.at) < fullPause {
		return last.err
	}
	fresh, err := ConnConfig(h.url)
	if err != nil {
		return err
	}
	// All of it is replaced, since pgx ties a client certificate to the config that it parsed.
	fresh.RuntimeParams = next.RuntimeParams
	next.Config = fresh.Config
	packSettings(next.RuntimeParams)

	next.OnPgError = func(conn *pgconn.PgConn, err *pgconn.PgError) bool {
		if err.Code == pgerrcode.TooManyConnections {
			h.full.Store(&refusal{err, time.Now()})
		}
		return fresh.OnPgError(conn, err)
	}
	var opened atomic.Bool
	next.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
		opened.Store(true)
		conn.CustomData()[openedAt] = time.Now()
		return fresh.AfterConnect(ctx, conn)
	}
	next.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		if !opened.Load() {
			return fresh.DialFunc(ctx, network, address)
		}
		// This is a cancel request. pgx would give a host that has gone 15 s to take it.
		deadline := time.Now().Add(cancelTimeout)
		conn, err := (&net.Dialer{Deadline: deadline}).DialContext(ctx, network, address)
		if err == nil {
			err = conn.SetDeadline(deadline)
		}
		return conn, err
	}
	return nil
}

// unfit closes a connection that must not be used, and reports that. The pool's own ping then fails, and it takes another.
func (h *poolHooks) unfit(ctx context.Context, p pgxpool.ShouldPingParams) bool {
	conn := p.Conn.PgConn()
	opened, _ := conn.CustomData()[openedAt].(time.Time)
	switch {
	case conn.ParameterStatus("default_transaction_read_only") == "on" && time.Since(opened) > time.Second:
		Close(conn) // A session keeps the default of its database or role after that has been lifted.
	case p.IdleDuration > pingAfter:
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), h.pingTimeout)
		defer cancel()
		if err := conn.Ping(ctx); err != nil {
			Close(conn)
			h.pool.Reset() // After a failover the others are silent too, and each would cost its own wait.
		}
	}
	return conn.IsClosed()
}

// closeIfBroken keeps pgx from waiting 15 s for the last words of a server that has gone silent.
func closeIfBroken(conn *pgx.Conn) {
	if conn.IsClosed() {
		_ = conn.PgConn().Conn().Close()
	}
}

// Patiently repeats work for as long as its pool cannot grow because Postgres is out
// of connections, so that it gets one of those that the pool has.
func Patiently(ctx context.Context, work func() error) error {
	for began := time.Now(); ; {
		err := work()
		if keytable.SQLState(err) != pgerrcode.TooManyConnections || time.Since(began) > QuickTimeout || !loop.Sleep(ctx, rand.N(20*time.Millisecond)) {
			return err
		}
	}
}

// Acquire takes a connection Patiently.
func Acquire(ctx context.Context, pool *pgxpool.Pool) (conn *pgxpool.Conn, err error) {
	err = Patiently(ctx, func() (err error) {
		conn, err = pool.Acquire(ctx)
		return err
	})
	return conn, err
}

// ErrReadOnly means that the database's sessions may not write.
var ErrReadOnly = errors.New("the database is read-only; turn default_transaction_read_only off, which a provider may have set because the disk is full")

// ReadOnlySQL is true where ErrReadOnly holds.
const ReadOnlySQL = "current_setting('transaction_read_only')::bool"
