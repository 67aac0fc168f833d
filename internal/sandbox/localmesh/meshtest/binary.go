package meshtest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// build writes to the checkout's bin/test, where go build finds the binary up
// to date for all but the first package that asks.
var build = sync.OnceValues(func() (string, error) {
	listed, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/idemesh/idemesh").Output()
	if err != nil {
		return "", fmt.Errorf("find the module: %w", err)
	}
	root := strings.TrimSpace(string(listed))
	dir := filepath.Join(root, "bin", "test")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	// Packages are tested in parallel, and none may run a half-written binary.
	lock, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	binary := filepath.Join(dir, "idemesh")
	if out, err := exec.Command("go", "-C", root, "build", "-buildvcs=false", "-o", binary, "./cmd/idemesh").CombinedOutput(); err != nil {
		return "", fmt.Errorf("build idemesh: %w\n%s", err, out)
	}
	return binary, nil
})

// Binary returns the path of the idemesh command, built from this checkout.
func Binary(t testing.TB) string {
	t.Helper()
	binary, err := build()
	must(t, err)
	return binary
}
