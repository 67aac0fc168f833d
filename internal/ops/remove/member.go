package remove

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
)

// member is one region's database, as the agent's role sees it.
type member struct {
	region string
	pool   *pgxpool.Pool
	pooled *pgxpool.Conn
	conn   *pgx.Conn
}

// connect needs nothing of idemesh in the database.
func connect(ctx context.Context, cfg *config.Config, region string) (*member, error) {
	pool, err := db.Connect(ctx, cfg.Regions[region].Database)
	if err != nil {
		return nil, err
	}
	pooled, err := pool.Acquire(ctx)
	if err != nil {
		pool.Close()
		return nil, fmt.Errorf("connect to the database of %s: %w", region, err)
	}
	return &member{region: region, pool: pool, pooled: pooled, conn: pooled.Conn()}, nil
}

func (m *member) close() {
	if m != nil {
		m.pooled.Release()
		m.pool.Close()
	}
}
