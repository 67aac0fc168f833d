package doctor

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/migrations"
)

func (v *visit) poolerError() error {
	return fmt.Errorf("a connection pooler is in the path, and agents need sessions of their own and the replication protocol; point regions.%s.database at Postgres itself", v.region)
}

func (v *visit) connect(ctx context.Context) error {
	settings, err := db.ConnConfig(v.cfg.Regions[v.region].Database)
	if err != nil {
		return err
	}
	// Behind a pooler, a prepared statement would fail before the pooler is named.
	settings.DefaultQueryExecMode = pgx.QueryExecModeExec
	v.role = keytable.Quote("", settings.User)
	v.conn, err = db.Dial(ctx, settings)
	switch code := keytable.SQLState(err); {
	case err == nil:
		return nil
	case strings.Contains(err.Error(), "unsupported startup parameter"):
		return v.poolerError()
	case keytable.InClass(err, pgerrcode.InvalidAuthorizationSpecification):
		return fmt.Errorf("%s; check the password and pg_hba.conf, and if the role is missing run: CREATE ROLE %s LOGIN REPLICATION PASSWORD '...'", refusal(err), v.role)
	case code == pgerrcode.InsufficientPrivilege:
		return fmt.Errorf("%s; run: GRANT CONNECT ON DATABASE %s TO %s", refusal(err), keytable.Quote("", settings.Database), v.role)
	}
	return fmt.Errorf("%s; check regions.%s.database, and that this host may reach it", refusal(err), v.region)
}

// refusal is an error on one line: the server's own words, if it got that far.
func refusal(err error) string {
	if fromServer, ok := errors.AsType[*pgconn.PgError](err); ok {
		return fromServer.Message
	}
	return strings.Join(strings.Fields(err.Error()), " ")
}

// checkPooler looks for what a pooler does to an agent. A proxy that only passes a session on does neither.
func (v *visit) checkPooler(ctx context.Context) error {
	lost, err := db.LostSettings(ctx, v.conn)
	if err != nil {
		return err
	}
	if len(lost) > 0 {
		return fmt.Errorf("session settings such as %s do not arrive: %w", lost[0], v.poolerError())
	}
	second, err := db.Dial(ctx, v.conn.Config())
	if err != nil {
		return err
	}
	defer db.Close(second)
	var pids [3]uint32
	for i, conn := range []*pgx.Conn{v.conn, second, v.conn} {
		if err := conn.QueryRow(ctx, "SELECT pg_backend_pid()").Scan(&pids[i]); err != nil {
			return err
		}
	}
	if pids[0] == pids[1] || pids[0] != pids[2] {
		return v.poolerError()
	}
	return nil
}

// clockReading is how far a database's clock is ahead of this machine's.
type clockReading struct{ ahead, giveOrTake time.Duration }

func (v *visit) checkServer(ctx context.Context) error {
	var now int64
	var version, fsync string
	start := time.Now()
	err := v.conn.QueryRow(ctx, "SELECT "+keytable.NowSQL+", current_setting('server_version'), current_setting('fsync')").Scan(&now, &version, &fsync)
	if err != nil {
		return err
	}
	half := time.Since(start) / 2
	v.clock = &clockReading{time.UnixMicro(now).Sub(start.Add(half)), half}
	if err := migrations.CheckServer(ctx, v.conn, v.cfg.Table); err != nil {
		return err
	}
	if fsync == "off" {
		v.note(Warning, "fsync is off, so a power failure can lose keys and votes that were acknowledged; run: ALTER SYSTEM SET fsync = on")
	} else {
		v.note(OK, "Postgres %s", version)
	}
	return nil
}

// checkReplication tries a connection, since managed services grant replication through roles of their own.
func (v *visit) checkReplication(ctx context.Context) error {
	settings := v.conn.Config()
	settings.RuntimeParams["replication"], settings.ValidateConnect = "database", nil
	sender, err := db.Dial(ctx, settings)
	switch {
	case err == nil:
		_ = sender.Close(ctx)
	case keytable.SQLState(err) == pgerrcode.InsufficientPrivilege:
		v.note(Problem, "%s; run: ALTER ROLE %s REPLICATION (or grant it your provider's replication role, such as rds_replication)", refusal(err), v.role)
	default:
		v.note(Problem, "a replication connection fails: %s; check max_wal_senders and pg_hba.conf, and that no pooler is in the path", refusal(err))
	}
	ours, err := slot.List(ctx, v.conn)
	if err != nil {
		return err
	}
	for _, room := range []struct{ setting, takenBy string }{{"max_replication_slots", ""}, {"max_wal_senders", "active AND "}} {
		var limit, others int
		err := v.conn.QueryRow(ctx, "SELECT current_setting($1)::int, (SELECT count(*) FROM pg_replication_slots WHERE "+room.takenBy+"slot_name <> ALL ($2::text[]))",
			room.setting, ours).Scan(&limit, &others)
		if err != nil {
			return err
		}
		if needed := others + len(v.cfg.Peers()); limit < needed {
			v.note(Problem, "%s is %d, and the peers need one each; run ALTER SYSTEM SET %[1]s = %[3]d and restart Postgres", room.setting, limit, needed+2)
		}
	}
	return nil
}

func (v *visit) checkRetention(ctx context.Context) error {
	var limit string
	if err := v.conn.QueryRow(ctx, "SELECT current_setting('max_slot_wal_keep_size')").Scan(&limit); err != nil || limit != "-1" {
		return err
	}
	v.note(Warning, "max_slot_wal_keep_size is unlimited, so while this region's agent is down an absent peer can fill the disk; choose a size that the disk can spare, and run: ALTER SYSTEM SET max_slot_wal_keep_size = '20GB'; SELECT pg_reload_conf()")
	return nil
}

func (v *visit) checkSynchronous(context.Context) error { return nil } // TODO

func (v *visit) checkEncoding(context.Context) error {
	v.encoding = v.conn.PgConn().ParameterStatus("server_encoding")
	v.note(OK, "%s", v.encoding)
	return nil
}

// checkStandbys needs no primary: the only host in the address may be the one that was demoted.
func (v *visit) checkStandbys(ctx context.Context) error {
	found, err := slot.OnStandbys(ctx, v.cfg.Regions[v.region].Database, 0)
	for _, left := range found {
		v.note(Problem, "a standby has kept slot %s from its time as a primary, and %d bytes of WAL for it; %s", left.Name, left.RetainedBytes, left.Fix())
	}
	return err
}
