package chaos

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

// The faults here change what is promised of some runs, so each notes in the ledger when it struck.

const (
	// leastLoss is the shortest time that a promotion or restore loses.
	leastLoss   = 2 * time.Second
	largestStep = lease + lease/2
)

// promoteStandby fails over to a standby that stopped following its primary a while ago. The agent runs on.
func (t *trial) promoteStandby(ctx context.Context, f fault) error {
	primary := f.region.DB.Server
	standby, err := primary.Standby(ctx)
	if err != nil {
		return err
	}
	t.standbys = append(t.standbys, standby)
	if err := awaitStandby(ctx, standby, t.observers[f.region.Name]); err != nil {
		return err
	}
	pending, from := f.startSlowWork(ctx), time.Now()
	if err := errors.Join(awaitStandby(ctx, standby, t.observers[f.region.Name]),
		standby.Exec(ctx, "ALTER SYSTEM SET primary_conninfo = ''"), standby.Exec(ctx, "SELECT pg_reload_conf()")); err != nil {
		return err
	}
	defer f.endSlowWork(ctx, pending)()
	return t.rewind(ctx, f, from, func() error {
		f.region.DB.Server = standby
		return errors.Join(standby.Promote(ctx), standby.Exec(ctx, "ALTER SYSTEM RESET primary_conninfo"), standby.Replace(ctx, primary))
	})
}

// awaitStandby waits until a standby has all that its primary has committed by now.
func awaitStandby(ctx context.Context, standby *pgserver.Server, primary *pgxpool.Pool) error {
	var written string
	err := wait.Until(ctx, func() error { return primary.QueryRow(ctx, "SELECT pg_current_wal_flush_lsn()::text").Scan(&written) })
	if err != nil {
		return err
	}
	return wait.Until(ctx, func() error {
		return standby.Exec(ctx, "DO $$ BEGIN ASSERT pg_last_wal_receive_lsn() >= '"+written+"'; END $$")
	})
}

// startSlowWork claims the slow scenes' keys. What matters most about a copy of a database is the keys that are pending in it.
func (f fault) startSlowWork(ctx context.Context) (pending [][]*run) {
	f.slow[0].apps[0].pool.Reset() // The server may just have been restarted.
	for _, s := range f.slow {
		pending = append(pending, s.startSlowWork(ctx))
	}
	return pending
}

// endSlowWork lets their handlers go on, once the copy is made. The function returned waits for them.
func (f fault) endSlowWork(ctx context.Context, pending [][]*run) (done func()) {
	var handlers sync.WaitGroup
	for i, s := range f.slow {
		handlers.Go(func() { s.endSlowWork(ctx, pending[i]) })
	}
	return handlers.Wait
}

// restoreBackup puts back a snapshot of the disk, with the steps that docs/understand/quorum.md asks for.
func (t *trial) restoreBackup(ctx context.Context, f fault) error {
	backup, err := os.MkdirTemp("", "idemesh-backup-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(backup)
	pending, from := f.startSlowWork(ctx), time.Now()
	if err := f.region.DB.Server.Backup(ctx, backup); err != nil {
		return err
	}
	defer f.endSlowWork(ctx, pending)()
	return t.rewind(ctx, f, from, func() error {
		file, err := f.region.ConfigFile()
		if err := errors.Join(err, f.region.Kill(), f.region.DB.Server.Restore(ctx, backup)); err != nil {
			return err
		}
		if out, err := exec.CommandContext(ctx, f.region.Binary, "quorum", "recopy", "--config", file, "--region", f.region.Name).CombinedOutput(); err != nil {
			return fmt.Errorf("quorum recopy: %w: %s", err, out)
		}
		return f.region.Launch()
	})
}

// rewind lets the region work on, crashes it, and has goBack return it to its state at from.
func (t *trial) rewind(ctx context.Context, f fault, from time.Time, goBack func() error) error {
	time.Sleep(leastLoss)
	// Making the copy ended the peers' connections. One is given time to hear what came since, unless another fault prevents it.
	hearing, cancel := context.WithTimeout(ctx, 2*leastLoss)
	_ = f.other.Hear(hearing, f.region)
	cancel()
	time.Sleep(f.lasts / 2)
	f.region.DB.Server.Crash()
	lost := &rewind{span: span{f.region.Name, from, time.Now()}, name: f.name, heard: map[string]bool{}}
	for _, peer := range t.mesh.Regions {
		if peer == f.region {
			continue
		}
		if err := wait.Until(ctx, func() error { return t.readHeard(ctx, peer.Name, lost.heard) }); err != nil {
			return err
		}
	}
	t.ledger.write(func() { t.ledger.rewinds = append(t.ledger.rewinds, lost) })
	if err := goBack(); err != nil {
		return err
	}
	t.apps[slices.Index(t.mesh.Regions, f.region)].recoverAfterFailover(ctx)
	t.rejoining.Go(func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), recoveryLimit)
		defer cancel()
		if f.region.Hear(ctx, t.mesh.Regions...) == nil {
			t.ledger.write(func() { lost.rejoined = time.Now() })
		}
	})
	return nil
}

// readHeard adds the runs that a region's rows name, shown or hidden. Its commit makes them outlast a crash there.
func (t *trial) readHeard(ctx context.Context, region string, heard map[string]bool) error {
	rows, _ := t.observers[region].Query(ctx, `
		SELECT response ->> 'run', state = 'completed' FROM idempotency_keys WHERE response ? 'run'
		UNION ALL SELECT coalesce(substring(image FROM '""run"": ""(\d+)'), ''), strpos(image, ',completed,') > 0 FROM idemesh.executions
		UNION ALL SELECT '', pg_logical_emit_message(true, 'chaos', '') IS NULL`)
	named, err := pgx.CollectRows(rows, pgx.RowToStructByPos[struct {
		Run       string
		Completed bool
	}])
	for _, n := range named {
		heard[n.Run] = heard[n.Run] || n.Completed
	}
	return err
}

// adjustableClock frees the names of a database's clocks for setClock.
const adjustableClock = `
	ALTER FUNCTION pg_catalog.clock_timestamp() RENAME TO true_clock_timestamp;
	ALTER FUNCTION pg_catalog.now() RENAME TO true_now;`

// setClock writes functions that Postgres inlines, so they cost next to nothing.
// As with a real step, now() stays what it was for a transaction that had begun.
func setClock(step clockStep) string {
	wrong := func(clock string) string {
		return fmt.Sprintf("%s + CASE WHEN %[1]s BETWEEN timestamptz '%s' AND timestamptz '%s' THEN interval '%d us' ELSE interval '0' END",
			clock, step.from.Format(time.RFC3339Nano), step.to.Format(time.RFC3339Nano), step.by.Microseconds())
	}
	return `
		CREATE OR REPLACE FUNCTION pg_catalog.clock_timestamp() RETURNS timestamptz LANGUAGE sql RETURN ` + wrong("true_clock_timestamp()") + `;
		CREATE OR REPLACE FUNCTION pg_catalog.now() RETURNS timestamptz LANGUAGE sql STABLE RETURN ` + wrong("true_now()")
}

// stepClock makes a database's clock jump, and later jump back. Both are set ahead of time, so that every session has the same clock.
func (t *trial) stepClock(ctx context.Context, f fault) error {
	from := time.Now().Add(time.Second / 2)
	step := clockStep{span{f.region.Name, from, from.Add(time.Second + f.lasts)}, min(time.Second/2+f.lasts, largestStep)}
	if f.backwards {
		step.by = -step.by
	}
	t.ledger.write(func() { t.ledger.clockSteps = append(t.ledger.clockSteps, step) })
	err := f.region.DB.Exec(ctx, pgserver.Superuser, setClock(step))
	time.Sleep(time.Until(step.to))
	return err
}

// upgradeRegion moves one region to the binary under test. After the last, the regions change their ranking by themselves.
func (t *trial) upgradeRegion(ctx context.Context, f fault) error {
	from := time.Now()
	if err := release.UpgradeTo(ctx, f.region, t.binary); err != nil {
		return err
	}
	if slices.ContainsFunc(t.mesh.Regions, func(r *localmesh.Region) bool { return r.Binary != t.binary }) {
		return nil
	}
	err := t.awaitNewFormat(ctx)
	t.ledger.write(func() { t.ledger.upgrade = span{from: from, to: time.Now()} })
	return err
}

func (t *trial) awaitNewFormat(ctx context.Context) error {
	for region, pool := range t.observers {
		err := wait.Until(ctx, func() error {
			var format int
			err := pool.QueryRow(ctx, "SELECT format FROM idemesh.region").Scan(&format)
			if err == nil && format < 2 {
				return fmt.Errorf("%s still writes format %d", region, format)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
