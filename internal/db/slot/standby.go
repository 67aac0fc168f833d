package slot

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
)

// OnStandby is a slot that a primary kept when it was demoted. Nothing will read it again, and it holds WAL.
type OnStandby struct {
	Host          string `json:"host"`
	Name          string `json:"name"`
	RetainedBytes int64  `json:"retained_bytes"`
}

// Fix says how to get rid of the slot.
func (s OnStandby) Fix() string {
	return fmt.Sprintf("connect to %s, and run: SELECT pg_drop_replication_slot(%s)", s.Host, keytable.Literal(s.Name))
}

// OnStandbys looks at each host of a database's address, and passes over those
// that do not answer. It drops the slots that hold more than limit, unless that is 0.
func OnStandbys(ctx context.Context, url string, limit int64) (found []OnStandby, err error) {
	config, err := db.ConnConfig(url)
	if err != nil {
		return nil, err
	}
	for _, host := range db.EachHost(config) {
		slots, failure := onStandby(ctx, host, limit)
		found, err = append(found, slots...), errors.Join(err, failure)
	}
	return found, err
}

func onStandby(ctx context.Context, host *pgx.ConnConfig, limit int64) ([]OnStandby, error) {
	ctx, cancel := context.WithTimeout(ctx, db.QuickTimeout)
	defer cancel()
	conn, err := db.Dial(ctx, host)
	if err != nil {
		return nil, nil //nolint:nilerr // A host that is down writes no log.
	}
	defer db.Close(conn)
	rows, _ := conn.Query(ctx, `
		SELECT $1::text, slot_name, greatest(pg_last_wal_replay_lsn() - `+KeptFromSQL+`, 0)::bigint FROM `+Own+`
		AND pg_is_in_recovery() ORDER BY slot_name`, net.JoinHostPort(host.Host, fmt.Sprint(host.Port)))
	slots, err := pgx.CollectRows(rows, pgx.RowToStructByPos[OnStandby])
	for _, s := range slots {
		if limit > 0 && s.RetainedBytes > limit {
			err = errors.Join(err, Drop(ctx, conn, s.Name))
		}
	}
	return slots, err
}
