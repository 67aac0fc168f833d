package db_test

import (
	"context"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestPoolLeavesConnectionsThatAFailoverHasSilenced(t *testing.T) {
	t.Parallel()
	database := pgtest.New(t)
	link, err := loopback.NewLink(database.Server.Addr())
	must(t, err)
	defer link.Close()
	pool := connect(t, database.URLVia(link.Addr(), pgtest.Agent))
	all := make([]*pgxpool.Conn, pool.Config().MaxConns)
	for i := range all {
		all[i], err = pool.Acquire(t.Context())
		must(t, err)
	}
	for _, conn := range all {
		conn.Release()
	}
	link.Strand()
	time.Sleep(1100 * time.Millisecond) // Only a connection that has been idle for a second is checked.

	// Left to itself, pgx keeps the place of each silent connection for 15 s.
	ctx, cancel := context.WithTimeout(t.Context(), 15*time.Second)
	defer cancel()
	var users errgroup.Group
	for range all {
		users.Go(func() error { return pool.Ping(ctx) })
	}
	must(t, users.Wait())
}
