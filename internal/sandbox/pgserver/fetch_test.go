package pgserver

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
)

// withMicromamba puts a micromamba on PATH that runs the script with $prefix
// set, and returns a prefix to install into.
func withMicromamba(t *testing.T, script string) (prefix string) {
	dir := t.TempDir()
	t.Setenv("PATH", dir+":/usr/bin:/bin")
	script = "#!/bin/sh\nset -e\nprefix=$5\n" + script
	if err := os.WriteFile(filepath.Join(dir, "micromamba"), []byte(script), 0o700); err != nil {
		t.Fatal(err)
	}
	return filepath.Join(dir, "prefix")
}

func TestFailedFetchLeavesNoInstallation(t *testing.T) {
	prefix := withMicromamba(t, `mkdir "$prefix"; echo offline; exit 1`)
	if err := install(t.Context(), "18.6", prefix); err == nil || !strings.Contains(err.Error(), "offline") {
		t.Errorf("got %v, want micromamba's own words", err)
	}
	if _, err := os.Stat(prefix); !os.IsNotExist(err) {
		t.Errorf("the prefix is still there: %v", err)
	}
}

func TestFetchesAtOnceReplaceAnInterruptedOneOnce(t *testing.T) {
	prefix := withMicromamba(t, `mkdir "$prefix"; echo "$@" >>"$prefix.calls"`)
	if err := os.MkdirAll(filepath.Join(prefix, "bin"), 0o700); err != nil {
		t.Fatal(err)
	}
	var fetches errgroup.Group
	for range 4 {
		fetches.Go(func() error { return install(t.Context(), "18.6", prefix) })
	}
	if err := fetches.Wait(); err != nil {
		t.Fatal(err)
	}
	calls, _ := os.ReadFile(prefix + ".calls")
	if want := "create -q -y -p " + prefix + " --override-channels -c conda-forge postgresql=18.6\n"; string(calls) != want {
		t.Errorf("micromamba was called with %q, want %q", calls, want)
	}
}

func TestFetchNamesAMissingMicromamba(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("PATH", dir)
	if err := install(t.Context(), "18.6", filepath.Join(dir, "prefix")); err == nil || !strings.Contains(err.Error(), "micromamba is not on PATH") {
		t.Errorf("got %v", err)
	}
}
