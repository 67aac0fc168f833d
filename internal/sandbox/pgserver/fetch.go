package pgserver

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// fetchedMajor is what is fetched when no version is asked for.
const fetchedMajor = 18

// releases holds the release that is fetched for each major version.
var releases = map[int]string{15: "15.18", 16: "16.14", 17: "17.10", 18: "18.6"}

// fetch returns conda-forge's build of Postgres, installing it first if need be.
func fetch(ctx context.Context, major int) (Installation, error) {
	release, found := releases[major]
	if !found {
		return Installation{}, fmt.Errorf("idemesh fetches only Postgres %d to %d", MinimumMajor, fetchedMajor)
	}
	parent, err := fetchDir()
	if err != nil {
		return Installation{}, err
	}
	prefix := filepath.Join(parent, "postgresql-"+release)
	if err := install(ctx, release, prefix); err != nil {
		return Installation{}, err
	}
	return inspect(ctx, filepath.Join(prefix, "bin"))
}

// fetchDir is where fetched builds are kept. Root's servers run under another
// account, which cannot read root's own cache.
func fetchDir() (string, error) {
	if unprivilegedAccount() == nil {
		return cacheDir()
	}
	const dir = "/var/cache/idemesh"
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	return dir, os.Chmod(dir, 0o755) // whatever the umask
}

// install makes prefix a whole installation. Its path is written into the
// binaries, so it cannot be built elsewhere and renamed. Instead one process
// at a time builds it in place, and a last file marks it as whole.
func install(ctx context.Context, release, prefix string) error {
	whole := filepath.Join(prefix, ".installed")
	if _, err := os.Stat(whole); err == nil {
		return nil
	}
	micromamba, err := exec.LookPath("micromamba")
	if err != nil {
		return errors.New("micromamba is not on PATH")
	}
	lock, err := lockDir(ctx, filepath.Dir(prefix))
	if err != nil {
		return err
	}
	defer lock.Close()
	if _, err := os.Stat(whole); err == nil {
		return nil
	}
	if err := os.RemoveAll(prefix); err != nil {
		return err
	}
	slog.Info("fetching Postgres from conda-forge with micromamba", "release", release, "into", prefix)
	create := exec.CommandContext(ctx, "/bin/sh", "-c", `umask 022 && exec "$@"`, "sh",
		micromamba, "create", "-q", "-y", "-p", prefix, "--override-channels", "-c", "conda-forge", "postgresql="+release)
	// The child shares the lock, as it goes on writing if this process is killed.
	create.ExtraFiles = []*os.File{lock}
	if out, err := create.CombinedOutput(); err != nil {
		return errors.Join(fmt.Errorf("micromamba create postgresql=%s: %w\n%s", release, err, bytes.TrimSpace(out)), os.RemoveAll(prefix))
	}
	return os.WriteFile(whole, nil, 0o600)
}

// lockDir waits for a lock between processes, which closing the file releases.
func lockDir(ctx context.Context, dir string) (*os.File, error) {
	lock, err := os.OpenFile(filepath.Join(dir, "fetch.lock"), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	err = wait.Until(ctx, func() error { return syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) })
	if err != nil {
		return nil, errors.Join(fmt.Errorf("wait for another process that is fetching Postgres: %w", err), lock.Close())
	}
	return lock, nil
}
