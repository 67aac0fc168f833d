// Package release runs regions of a test's mesh on an earlier commit's binary, and upgrades them in place.
package release

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/goccy/go-yaml"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// The commits of the releases.
const (
	First  = "6d61a8b"
	Second = "fdf93b0"
)

// Use has regions migrate, run and take commands with a commit's binary. Call it
// between meshtest.New and Start.
func Use(t testing.TB, commit string, regions ...*meshtest.Region) {
	t.Helper()
	for _, r := range regions {
		Assign(r.Region, Binary(t, commit))
	}
}

// Assign gives a region a binary that may not know every setting of this checkout.
func Assign(r *localmesh.Region, binary string) {
	r.Binary, r.Encode, r.Migrator = binary, changedSettings, migrate
	r.NamePeersDatabases()
	if strings.HasSuffix(binary, First) {
		r.Encode = firstSettings
	}
}

func migrate(ctx context.Context, r *localmesh.Region) error {
	file, err := r.ConfigFile()
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, r.Binary, "migrate", "--config", file, "--region", r.Name, "--database", r.DB.URL(pgserver.Owner))
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("migrate: %w: %s", err, out)
	}
	return nil
}

// Upgrade moves a region to this checkout as the manual says: it stops the agent, migrates, and starts the new one.
func Upgrade(t testing.TB, r *meshtest.Region) {
	t.Helper()
	binary := meshtest.Binary(t)
	ctx, cancel := context.WithTimeout(t.Context(), wait.Patience)
	defer cancel()
	if err := UpgradeTo(ctx, r.Region, binary); err != nil {
		t.Fatalf("upgrade %s: %v", r.Name, err)
	}
}

// UpgradeTo is Upgrade to a given binary.
func UpgradeTo(ctx context.Context, r *localmesh.Region, binary string) error {
	Install(r, binary)
	if err := errors.Join(r.Stop(), r.Migrate(ctx)); err != nil {
		return err
	}
	return r.Start(ctx)
}

// Install gives a region a binary of this checkout, for its next migration and its next agent.
func Install(r *localmesh.Region, binary string) {
	r.Binary, r.Encode, r.Migrator = binary, yaml.Marshal, migrate
}

var building sync.Mutex

// Binary returns the idemesh command of a commit, from the user's cache.
func Binary(t testing.TB, commit string) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = os.TempDir()
	}
	binary, err := Build(t.Context(), commit, filepath.Join(cache, "idemesh"))
	if err != nil {
		t.Fatal(err)
	}
	return binary
}

// Build returns the idemesh command of a commit in dir, which must be an absolute path.
// Unless it is there already, it is built from the repository's history.
func Build(ctx context.Context, commit, dir string) (string, error) {
	building.Lock()
	defer building.Unlock()
	binary := filepath.Join(dir, "idemesh-"+commit)
	if _, err := os.Stat(binary); err == nil {
		return binary, nil
	}
	source, err := os.MkdirTemp("", "idemesh-release-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(source)
	// Other packages' tests may be building it too, and none may run half of it.
	draft := fmt.Sprintf("%s.%d", binary, os.Getpid())
	const script = `git -C "$(git rev-parse --show-toplevel)" archive -o "$2/source.tar" "$1" && cd "$2" && tar -xf source.tar &&
		go build -buildvcs=false -ldflags "-X main.version=$1" -o "$3" ./cmd/idemesh`
	if out, err := exec.CommandContext(ctx, "sh", "-c", script, "build", commit, source, draft).CombinedOutput(); err != nil {
		return "", fmt.Errorf("build idemesh at %s: %w: %s\nThis needs the repository's history. In a shallow clone, run: git fetch --unshallow", commit, err, out)
	}
	return binary, os.Rename(draft, binary)
}
