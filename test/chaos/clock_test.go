package chaos

import (
	"context"
	"encoding/binary"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const largestStep = lease + lease/2

// adjustableClock returns the environment of a server whose clock setClock can step.
func adjustableClock(t *testing.T) []string {
	// Postgres may run as another user, who cannot enter the test's own directory.
	dir, err := os.MkdirTemp("", "idemesh-clock-")
	must(t, errors.Join(err, os.Chmod(dir, 0o755)))
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	library := filepath.Join(dir, "clock.so")
	if out, err := exec.CommandContext(t.Context(), "cc", "-shared", "-fPIC", "-O", "-o", library, "testdata/clock.c").CombinedOutput(); err != nil {
		t.Fatalf("cc: %v\n%s", err, out)
	}
	return []string{"LD_PRELOAD=" + library}
}

func setClock(dataDir string, step clockStep) error {
	file, err := os.OpenFile(filepath.Join(dataDir, "clock"), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	// One at a time and in this order, so that no half-written step is in force.
	for _, field := range []int64{step.from.UnixMicro(), step.to.UnixMicro(), step.by.Microseconds()} {
		err = errors.Join(err, binary.Write(file, binary.NativeEndian, field))
	}
	return errors.Join(err, file.Close())
}

// stepClock makes a database's clock jump, and later jump back.
func (t *trial) stepClock(ctx context.Context, f fault) error {
	var dataDir string
	if err := wait.Until(ctx, func() error { return t.observers[f.region.Name].QueryRow(ctx, "SHOW data_directory").Scan(&dataDir) }); err != nil {
		return err
	}
	from := time.Now().Add(time.Second / 2)
	step := clockStep{span{f.region.Name, from, from.Add(time.Second + f.lasts)}, min(time.Second/2+f.lasts, largestStep)}
	if f.backwards {
		step.by = -step.by
	}
	t.ledger.write(func() { t.ledger.clockSteps = append(t.ledger.clockSteps, step) })
	err := setClock(dataDir, step)
	time.Sleep(time.Until(step.to))
	return err
}

func TestAClockStepMovesCommitTimes(t *testing.T) {
	server, err := pgserver.Start(t.Context(), pgserver.Options{Env: adjustableClock(t), Settings: map[string]string{"track_commit_timestamp": "on"}})
	must(t, err)
	defer server.Close()
	pool := connect(t, server.URL(pgserver.Superuser, "postgres"))
	var dataDir string
	must(t, pool.QueryRow(t.Context(), "SHOW data_directory").Scan(&dataDir))
	must(t, setClock(dataDir, clockStep{span{from: time.Now(), to: time.Now().Add(time.Hour)}, -day}))
	must(t, server.Exec(t.Context(), "CREATE TABLE written ()"))
	var committed time.Time
	must(t, pool.QueryRow(t.Context(), "SELECT timestamp FROM pg_last_committed_xact()").Scan(&committed))
	if behind := time.Since(committed); behind < day {
		t.Errorf("the commit is dated %v ago", behind)
	}
}
