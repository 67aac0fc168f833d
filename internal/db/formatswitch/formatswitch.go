// Package formatswitch moves a region to the newest format once every region reads it.
// Until then all of them write the old one, so they cannot disagree on a winner.
package formatswitch

import (
	"context"
	_ "embed"
	"fmt"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

//go:embed old_sessions.sql
var oldSessionsSQL string

// Run returns once the region writes the newest format, or when ctx ends.
func Run(ctx context.Context, cfg *config.Config, pool *pgxpool.Pool, logger *slog.Logger) {
	waitingFor := ""
	loop.Loop{What: "move to the newest format", Logger: logger, Timeout: 3 * db.QuickTimeout}.Run(ctx, func(ctx context.Context) (time.Duration, error) {
		obstacle, err := Step(ctx, cfg, pool)
		switch {
		case err != nil:
			return 0, err
		case obstacle == "":
			logger.Info("writing the newest format", "format", keytable.Format)
			return 0, loop.ErrDone
		case obstacle != waitingFor:
			waitingFor = obstacle
			logger.Info("still writing the earlier format", "reason", obstacle)
		}
		return 0, loop.ErrNotYet
	})
}

// Step reports what this region reads, and has it write the newest format if
// it may. Otherwise it says what stands in the way.
func Step(ctx context.Context, cfg *config.Config, pool *pgxpool.Pool) (obstacle string, err error) {
	self, err := keytable.ReadIdentity(ctx, pool)
	if err != nil || self.Format == keytable.Format {
		return "", err
	}
	var oldLocal, oldReader bool
	if err := pool.QueryRow(ctx, oldSessionsSQL).Scan(&oldLocal, &oldReader); err != nil {
		return "", err
	}
	reads := keytable.Format
	if oldLocal {
		reads = self.Format
	}
	if reads != self.ReadsFormat {
		if _, err := pool.Exec(ctx, "UPDATE idemesh.region SET reads_format = $1", reads); err != nil {
			return "", err
		}
	}
	if oldLocal {
		return "an agent, a command or a program with the Go package of an earlier release is connected to this region's database", nil
	}
	for _, peer := range cfg.Peers() {
		switch reads, err := readsFormat(ctx, cfg.Regions[peer].Database); {
		case err != nil:
			return fmt.Sprintf("region %s cannot be asked: %v", peer, err), nil
		case reads < keytable.Format:
			return fmt.Sprintf("region %s still runs an earlier release", peer), nil
		}
	}
	if oldReader {
		return "an agent of an earlier release is reading this region", nil
	}
	_, err = pool.Exec(ctx, "SELECT idemesh.write_format_2()")
	return "", err
}

func readsFormat(ctx context.Context, url string) (int, error) {
	ctx, cancel := context.WithTimeout(ctx, db.QuickTimeout)
	defer cancel()
	settings, err := db.ConnConfig(url)
	if err != nil {
		return 0, err
	}
	conn, err := db.Dial(ctx, settings)
	if err != nil {
		return 0, err
	}
	defer db.Close(conn)
	identity, err := keytable.ReadIdentity(ctx, conn)
	return identity.ReadsFormat, err
}
