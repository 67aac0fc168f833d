package clients

import (
	"bufio"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
)

type request = requesttest.Request

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// node returns a command that ends with the test. Its environment names no proxy.
func node(t *testing.T, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), "node", args...)
	cmd.Env, cmd.Stderr = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir()}, t.Output()
	return cmd
}

// output runs a command to its end.
func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %s\nIf a module is missing, run: make test-tools", err, out)
	}
	return strings.TrimSpace(string(out))
}

// startServer returns once the command has printed a line.
func startServer(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	_, err = bufio.NewReader(out).ReadString('\n')
	must(t, err)
}

func freeAddress(t *testing.T) string {
	reserved, err := loopback.ReservePort()
	must(t, err)
	t.Cleanup(reserved.Release)
	return reserved.Addr()
}

// block returns the first code block of a language under a heading of the recipes.
func block(t *testing.T, heading, language string) string {
	t.Helper()
	return blockOf(t, "recipes.md", "## "+heading, language)
}

func blockOf(t *testing.T, name, heading, language string) string {
	t.Helper()
	page, err := os.ReadFile("../../docs/how-to/" + name)
	must(t, err)
	_, section, _ := strings.Cut(string(page), heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	_, code, _ := strings.Cut(section, "```"+language+"\n")
	code, _, found := strings.Cut(code, "```")
	if !found {
		t.Fatalf("the recipe %q has no %s block", heading, language)
	}
	return code
}
