package doctor

import (
	"context"
	_ "embed"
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
	settings, err := db.ConnConfig(v.cfg.Local().Database)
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
type clockReading struct {
	Ahead      time.Duration `json:"ahead"`
	GiveOrTake time.Duration `json:"give_or_take"`
}

func (v *visit) checkServer(ctx context.Context) error {
	var now int64
	var version, fsync string
	var readOnly bool
	start := time.Now()
	err := v.conn.QueryRow(ctx, "SELECT "+keytable.NowSQL+", current_setting('server_version'), current_setting('fsync'), "+db.ReadOnlySQL).
		Scan(&now, &version, &fsync, &readOnly)
	if err != nil {
		return err
	}
	half := time.Since(start) / 2
	v.Clock = &clockReading{time.UnixMicro(now).Sub(start.Add(half)), half}
	if err := migrations.CheckServer(ctx, v.conn, v.cfg.Mappings()); err != nil {
		return err
	}
	if readOnly {
		return db.ErrReadOnly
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
	var slots, senders, otherSlots, otherSenders int
	var reading bool
	err := v.conn.QueryRow(ctx, `
		WITH ours AS (SELECT max(active_pid) AS pid FROM pg_replication_slots WHERE slot_name = `+keytable.SlotNameSQL+`)
		SELECT current_setting('max_replication_slots')::int, (SELECT count(*) FROM pg_replication_slots WHERE slot_name <> `+keytable.SlotNameSQL+`),
		       current_setting('max_wal_senders')::int, (SELECT count(*) FROM pg_stat_replication WHERE pid IS DISTINCT FROM ours.pid), pid IS NOT NULL
		FROM ours`).Scan(&slots, &otherSlots, &senders, &otherSenders, &reading)
	if err != nil {
		return err
	}
	const noRoom = "%s is %d, which leaves none for the agent; run ALTER SYSTEM SET %[1]s = %[3]d and restart Postgres"
	if slots <= otherSlots {
		v.note(Problem, noRoom, "max_replication_slots", slots, otherSlots+2)
	}
	if senders <= otherSenders {
		return fmt.Errorf(noRoom, "max_wal_senders", senders, otherSenders+2)
	}
	settings := v.conn.Config()
	settings.RuntimeParams["replication"], settings.ValidateConnect = "database", nil
	sender, err := db.Dial(ctx, settings)
	switch code := keytable.SQLState(err); {
	case err == nil:
		db.Close(sender)
	case code == pgerrcode.InsufficientPrivilege:
		return fmt.Errorf("%s; run: ALTER ROLE %s REPLICATION (or grant it your provider's replication role, such as rds_replication)", refusal(err), v.role)
	case code != pgerrcode.TooManyConnections || !reading: // The agent may have the last sender.
		return fmt.Errorf("a replication connection fails: %s; check pg_hba.conf, and that no pooler is in the path", refusal(err))
	}
	return nil
}

//go:embed functions.sql
var functionsSQL string

func (v *visit) checkFunctions(ctx context.Context) error {
	_, err := v.conn.Exec(ctx, functionsSQL)
	if err == nil {
		return nil
	}
	if _, function, denied := strings.Cut(refusal(err), "denied for function "); denied {
		return fmt.Errorf("%s; ask your provider for it, or as a superuser run: GRANT EXECUTE ON FUNCTION %s TO %s", refusal(err), function, v.role)
	}
	return fmt.Errorf("a function that the agent needs fails: %s; ask your provider for it", refusal(err))
}

func (v *visit) checkRetention(ctx context.Context) error {
	var limit, idle string
	err := v.conn.QueryRow(ctx, "SELECT current_setting('max_slot_wal_keep_size'), coalesce(current_setting('idle_replication_slot_timeout', true), '0')").Scan(&limit, &idle)
	if err != nil {
		return err
	}
	if limit == "-1" {
		v.note(Warning, "max_slot_wal_keep_size is unlimited, so WAL can fill the disk while this region's agent is down; choose a size that the disk can spare, and run: ALTER SYSTEM SET max_slot_wal_keep_size = '20GB'; SELECT pg_reload_conf()")
	}
	if idle != "0" {
		v.note(Warning, "idle_replication_slot_timeout is %s, so Postgres drops the slot's WAL if this region's agent is down for longer, and races of that time are then held for a person; run: ALTER SYSTEM SET idle_replication_slot_timeout = 0; SELECT pg_reload_conf()", idle)
	}
	return nil
}

// checkSynchronous goes by the senders' names, as their state is hidden from the agent's role.
func (v *visit) checkSynchronous(ctx context.Context) error {
	var names string
	var standby bool
	err := v.conn.QueryRow(ctx, `SELECT current_setting('synchronous_standby_names'),
		EXISTS (SELECT FROM pg_stat_replication WHERE application_name <> current_setting('application_name'))`).Scan(&names, &standby)
	if err == nil && names != "" && !standby {
		v.note(Warning, "synchronous_standby_names is %q and no standby is connected, so commits and capture wait, as the agent never stands in for one; bring the standby back, or clear the setting", names)
	}
	return err
}

func (v *visit) checkEncoding(context.Context) error {
	v.Encoding = v.conn.PgConn().ParameterStatus("server_encoding")
	v.note(OK, "%s", v.Encoding)
	return nil
}

// checkStandbys needs no primary: the only host in the address may be the one that was demoted.
func (v *visit) checkStandbys(ctx context.Context) error {
	found, err := slot.OnStandbys(ctx, v.cfg.Local().Database, 0)
	for _, left := range found {
		v.note(Problem, "a standby has kept slot %s from its time as a primary, and %d bytes of WAL for it; %s", left.Name, left.RetainedBytes, left.Fix())
	}
	return err
}
