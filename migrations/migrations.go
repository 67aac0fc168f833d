// Package migrations sets a region's database up: the idemesh schema, from
// numbered SQL files, and the application's tables, which it creates or adopts.
// It is what `idemesh migrate` runs, and is not meant to be imported.
package migrations

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

// Options describe the region to set up.
type Options struct {
	// URL connects as a role that owns the table and may create a schema.
	URL string
	// AgentRole is granted what the agent needs. Empty means the connected role.
	AgentRole string
	// AgentURL connects as that role, which makes the slot. Empty means URL.
	AgentURL string
	Region   string
	Peers    []string
	// Tables are by default one, with no settings.
	Tables []keytable.Mapping
	// Remove has the labels of adopted tables that are no longer among them.
	Remove []string
	// Force removes those although they have open items, or a region may not have heard all of them.
	Force bool
	// DryRun prints the SQL and changes nothing.
	DryRun bool
	// Cloned gives this region's name to a database that was copied from another region.
	Cloned bool
	// Alter is SQL that changes the adopted table together with its mapping. Tables describe the result.
	Alter string
	// Out receives progress, or the SQL of a dry run.
	Out io.Writer
}

// step is one transaction. A dry run prints exactly what a real one executes.
type step struct {
	title string
	sql   string
	// commitsItself is set if it is many transactions instead.
	commitsItself bool
	// asAgent is set if it needs the right to replicate, or to see every row.
	asAgent bool
	// check, if set, is given the agent's connection first.
	check func(context.Context, *pgx.Conn) error
	// version is the number of its file, if it has one.
	version int
}

const (
	// lockTimeout is how long the application can queue behind a step that waits for its table.
	lockTimeout = 100 * time.Millisecond
	// retryFor is how long a step keeps trying for its locks.
	retryFor = 5 * time.Minute
	// migrationLock is "idemesh" and 0, as an advisory lock.
	migrationLock = 0x6964656d65736800
)

// Run brings the database up to date. It refuses before it changes anything,
// and is safe to repeat or to interrupt.
func Run(ctx context.Context, opts Options) error {
	if opts.Out == nil {
		opts.Out = io.Discard
	}
	if len(opts.Tables) == 0 {
		opts.Tables = []keytable.Mapping{{}}
	}
	conn, err := pgx.Connect(ctx, opts.URL)
	if err != nil {
		return fmt.Errorf("connect to the database of %s: %w", opts.Region, err)
	}
	defer conn.Close(context.WithoutCancel(ctx))
	if err := lockMigrations(ctx, conn); err != nil {
		return err
	}
	if err := awaitRegions(ctx, conn, opts); err != nil {
		return err
	}
	if opts.Alter != "" {
		if err := alter(ctx, conn, opts); err != nil {
			return err
		}
	}
	db, err := inspect(ctx, conn, opts)
	if err != nil {
		return err
	}
	steps, err := schemaSteps(ctx, conn)
	if err != nil {
		return err
	}
	for _, a := range db.tables {
		steps = a.withUpgrade(steps)
		if a.rowsHidden != "" && !opts.DryRun {
			_, _ = fmt.Fprintf(opts.Out, "The mapping is not checked against the rows, as %s. Run `idemesh doctor` before you start the agent.\n", a.rowsHidden)
		}
	}
	steps = slices.Concat(steps, db.peerSlotSteps(), []step{db.adoptionStep(opts)}, db.captureSteps(), db.redactionSteps())
	steps = slices.DeleteFunc(steps, func(s step) bool { return s.sql == "" })
	for i, s := range steps {
		if opts.DryRun {
			_, err = fmt.Fprintf(opts.Out, "-- %s\n%s\n\n", s.heading(), s.transaction())
		} else {
			_, _ = fmt.Fprintf(opts.Out, "[%d/%d] %s\n", i+1, len(steps), s.title)
			err = s.runAs(ctx, conn, opts)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", s.title, err)
		}
	}
	for _, a := range db.tables {
		if a.table.Stamped && !opts.DryRun {
			_, _ = fmt.Fprintf(opts.Out, "The columns idemesh_* are no longer used. When it suits the application, you can run:\n  %s\n", oneLine.Replace(dropStampsSQL(a.table.SQLName)))
		}
	}
	return nil
}

// lockMigrations keeps other migrations and removals out until conn is closed.
func lockMigrations(ctx context.Context, conn *pgx.Conn) error {
	if _, err := conn.Exec(ctx, "SELECT pg_advisory_lock($1)", migrationLock); err != nil {
		return fmt.Errorf("wait for another migration: %w", err)
	}
	return nil
}

var setLockTimeout = fmt.Sprintf("SET LOCAL lock_timeout = %d;", lockTimeout.Milliseconds())

func (s step) heading() string {
	if s.asAgent {
		return s.title + " (as the agent's role)"
	}
	return s.title
}

func (s step) runAs(ctx context.Context, owner *pgx.Conn, opts Options) error {
	if !s.asAgent {
		return s.run(ctx, owner, opts.Out)
	}
	config, err := opts.agentConfig()
	if err != nil {
		return err
	}
	agent, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return fmt.Errorf("connect to regions.%s.database: %w", opts.Region, err)
	}
	defer agent.Close(context.WithoutCancel(ctx))
	if err := CheckSameDatabase(ctx, owner, agent, opts.Region); err != nil {
		return err
	}
	// These steps take as long as the table is large, or a transaction stays open.
	if _, err := agent.Exec(ctx, "SET statement_timeout = 0; SET row_security = on"); err != nil {
		return err
	}
	if s.check != nil {
		if err := s.check(ctx, agent); err != nil {
			return err
		}
	}
	err = s.run(ctx, agent, opts.Out)
	if s.commitsItself && keytable.SQLState(err) == pgerrcode.InsufficientPrivilege {
		return fmt.Errorf("%w; run: ALTER ROLE %s REPLICATION (or grant it your provider's replication role)", err, keytable.Quote("", agent.Config().User))
	}
	return err
}

// agentConfig reads the address as the agent does: it may size a pool, and list standbys.
func (o Options) agentConfig() (*pgx.ConnConfig, error) {
	config, err := pgxpool.ParseConfig(cmp.Or(o.AgentURL, o.URL))
	if err != nil {
		// The parser's own error can quote a password.
		return nil, fmt.Errorf("regions.%s.database is not a valid Postgres connection string, or names a file that cannot be read", o.Region)
	}
	if config.ConnConfig.ValidateConnect == nil {
		config.ConnConfig.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsPrimary
	}
	return config.ConnConfig, nil
}

// CheckSameDatabase keeps a wrong address from costing a live region its slot.
func CheckSameDatabase(ctx context.Context, owner, agent keytable.Querier, region string) error {
	const which = "SELECT current_database() || ' since ' || extract(epoch FROM pg_postmaster_start_time())"
	var owners, agents string
	err := errors.Join(owner.QueryRow(ctx, which).Scan(&owners), agent.QueryRow(ctx, which).Scan(&agents))
	if err == nil && owners != agents {
		return fmt.Errorf("--database and regions.%s.database are not the same database; correct one of them, or --region", region)
	}
	return err
}

func (s step) transaction() string {
	if s.commitsItself {
		return s.sql
	}
	return fmt.Sprintf("BEGIN;\n%s\n%s\nCOMMIT;", setLockTimeout, s.sql)
}

func (s step) run(ctx context.Context, conn *pgx.Conn, out io.Writer) error {
	return retryOnLocks(ctx, out, func() error {
		_, err := conn.Exec(ctx, s.transaction())
		if err != nil {
			_, _ = conn.Exec(ctx, "ROLLBACK") // If this fails, so does whatever comes next.
		}
		return err
	})
}

// retryOnLocks gives up its place in a lock's queue again and again, so that the
// application's statements are not held up behind it. It waits alike for other sessions to end.
func retryOnLocks(ctx context.Context, out io.Writer, try func() error) error {
	start := time.Now()
	for attempt := 0; ; attempt++ {
		err := try()
		refusal, _ := errors.AsType[*pgconn.PgError](err)
		var notice string
		switch keytable.SQLState(err) {
		case pgerrcode.LockNotAvailable:
			notice = "waiting for open transactions that use the table; the application keeps running"
			err = fmt.Errorf("the table stayed in use for %s; end the long transactions in pg_stat_activity and run the command again", retryFor)
		case pgerrcode.ObjectInUse:
			notice = "waiting, as " + refusal.Message
		default:
			return err
		}
		if time.Since(start) > retryFor {
			return err
		}
		if attempt%10 == 0 {
			_, _ = fmt.Fprintln(out, "      "+notice)
		}
		if !loop.Sleep(ctx, 4*lockTimeout) {
			return ctx.Err()
		}
	}
}
