package chaos

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/crdt"
	dbledger "github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

// The faults here change what is promised of some runs, so each notes in the ledger when it struck.

// leastLoss is the shortest time that a promotion or restore loses.
const leastLoss = 2 * time.Second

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
	// Making the copy ended the feeds. One peer is given time to hear what came since, unless another fault prevents it.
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
	if err := t.losingSlot(f.region, goBack); err != nil {
		return err
	}
	t.apps[slices.Index(t.mesh.Regions, f.region)].recoverAfterFailover(ctx)
	t.rejoining.Go(func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), recoveryLimit)
		defer cancel()
		if t.provider {
			defer t.readHeardLater(ctx, lost)()
		}
		if f.region.Hear(ctx, t.mesh.Regions...) == nil {
			t.ledger.write(func() { lost.rejoined = time.Now() })
		}
	})
	return nil
}

// readHeardLater looks again once any freeze or hang has ended, and when the function returned is called. A key that expires is forgotten soon after.
func (t *trial) readHeardLater(ctx context.Context, lost *rewind) (finish func()) {
	heard := map[string]bool{}
	read := func() {
		for region := range t.observers {
			_ = wait.Until(ctx, func() error { return t.readHeard(ctx, region, heard) }) // Hearing of less excuses less.
		}
	}
	var early sync.WaitGroup
	early.Go(func() {
		time.Sleep(t.longestFault)
		read()
	})
	return func() {
		early.Wait()
		read()
		t.ledger.write(func() { lost.heardLater = heard })
	}
}

// readHeard adds the runs that a region's ledger names. Its commit makes them outlast a crash there.
func (t *trial) readHeard(ctx context.Context, region string, heard map[string]bool) error {
	var key, entry []byte
	rows, _ := t.observers[region].Query(ctx, "SELECT key, entry FROM idemesh.ledger")
	_, err := pgx.ForEachRow(rows, []any{&key, &entry}, func() error {
		versions, err := dbledger.DecodeVersions(keytable.Key(key), entry)
		for _, v := range versions {
			var named receipt
			if response, _ := v.Row.Get("response"); json.Unmarshal(response, &named) == nil {
				heard[named.Run] = heard[named.Run] || v.State == crdt.Completed
			}
		}
		return err
	})
	if err == nil {
		_, err = t.observers[region].Exec(ctx, "SELECT pg_logical_emit_message(true, 'chaos', '')")
	}
	return err
}

// upgradeRegion moves one region to the binary under test.
func (t *trial) upgradeRegion(ctx context.Context, f fault) error {
	if err := release.UpgradeTo(ctx, f.region, t.binary); err != nil {
		return err
	}
	t.outdated.Add(-1)
	return nil
}
