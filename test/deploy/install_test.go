//go:build long

package deploy

import (
	"crypto/sha256"
	"debug/buildinfo"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

// clone returns a copy of the last commit, so that nothing uncommitted can help.
func clone(t *testing.T) string {
	dir := t.TempDir()
	succeed(t, exec.Command("git", "clone", "--quiet", "--depth", "1", "file://"+must(filepath.Abs(root)), dir))
	return dir
}

func in(dir, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	return cmd
}

// playDemo runs an installed binary once its source is gone.
func playDemo(t *testing.T, idemesh, source string) {
	t.Helper()
	if err := os.RemoveAll(source); err != nil {
		t.Fatal(err)
	}
	if out := succeed(t, in(t.TempDir(), idemesh, "demo", "--once")); !strings.Contains(out, "The story came true") {
		t.Error(out)
	}
}

func TestTheDemoPassesFromAnArchiveLong(t *testing.T) {
	const version = "v1.2.3"
	source, unpacked := clone(t), t.TempDir()
	succeed(t, in(source, "make", "dist", "VERSION="+version))
	for _, platform := range []string{"linux_amd64", "linux_arm64", "darwin_amd64", "darwin_arm64"} {
		name := "idemesh_" + version + "_" + platform
		archive := filepath.Join(source, "dist", name+".tar.gz")
		if line := fmt.Sprintf("%x  %s.tar.gz\n", sha256.Sum256([]byte(read(archive))), name); !strings.Contains(read(source, "dist/SHA256SUMS"), line) {
			t.Errorf("SHA256SUMS lacks %s", line)
		}
		succeed(t, in(unpacked, "tar", "-xzf", archive))
		built := map[string]string{}
		for _, setting := range must(buildinfo.ReadFile(filepath.Join(unpacked, name, "idemesh"))).Settings {
			built[setting.Key] = setting.Value
		}
		if built["GOOS"]+"_"+built["GOARCH"] != platform || built["CGO_ENABLED"] != "0" {
			t.Errorf("%s was built with %v", name, built)
		}
		for _, file := range []string{
			"LICENSE", "completions/idemesh.bash", "completions/_idemesh", "completions/idemesh.fish", "deploy/systemd/idemesh.service", "deploy/helm/rules.yml",
			"idempotency/example_test.go", "internal/sandbox/demo/payments/refunds.go",
		} {
			if read(unpacked, name, file) == "" {
				t.Errorf("%s has an empty %s", name, file)
			}
		}
	}
	idemesh := filepath.Join(unpacked, "idemesh_"+version+"_"+runtime.GOOS+"_"+runtime.GOARCH, "idemesh")
	if got := succeed(t, exec.Command(idemesh, "--version")); got != "idemesh "+version+"\n" {
		t.Errorf("the version is %q", got)
	}
	playDemo(t, idemesh, source)
}

func TestTheDemoPassesAfterGoInstallLong(t *testing.T) {
	source, bin := clone(t), t.TempDir()
	t.Setenv("GOBIN", bin)
	succeed(t, in(source, "go", "install", "./cmd/idemesh"))
	playDemo(t, filepath.Join(bin, "idemesh"), source)
}

func TestAnotherModuleUsesTheMiddlewareLong(t *testing.T) {
	module := t.TempDir()
	write(t, filepath.Join(module, "main.go"), read("testdata/consumer/main.go"))
	succeed(t, in(module, "go", "mod", "init", "example.com/shop"))
	succeed(t, in(module, "go", "mod", "edit", "-replace", "github.com/idemesh/idemesh="+clone(t)))
	succeed(t, in(module, "go", "mod", "tidy"))
	succeed(t, in(module, "go", "build", "-o", "shop"))

	mesh := meshtest.Start(t, meshtest.Options{Regions: 2})
	// The second region replays what the first one ran.
	for _, region := range mesh.Regions {
		if got := string(must(in(module, "./shop", region.ConfigFile(), region.Name).Output())); got != "200 charge 1 of a\n200 charge 1 of a\n" {
			t.Errorf("in %s, the program printed %q", region.Name, got)
		}
		mesh.CatchUp()
	}
}
