package meshtest

import (
	"cmp"
	"context"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// Region is one region of a test's mesh.
type Region struct {
	*localmesh.Region
	DB *pgtest.DB
	t  testing.TB
}

// Migrate creates or adopts the region's table.
func (r *Region) Migrate() {
	r.t.Helper()
	patiently(r.t, r.Region.Migrate)
}

// Start starts the agent with the present Config, and waits until it is ready.
func (r *Region) Start() {
	r.t.Helper()
	patiently(r.t, r.Region.Start)
}

// Launch is Start without the wait.
func (r *Region) Launch() {
	r.t.Helper()
	must(r.t, r.Region.Launch())
}

// Reload has the running agent take on the present Config.
func (r *Region) Reload() {
	r.t.Helper()
	patiently(r.t, r.Region.Reload)
}

// Stop shuts the agent down cleanly.
func (r *Region) Stop() {
	r.t.Helper()
	must(r.t, r.Region.Stop())
}

// Kill ends the agent with SIGKILL. It needs Options.Processes.
func (r *Region) Kill() {
	r.t.Helper()
	must(r.t, r.Region.Kill())
}

// Hear waits until the region has applied what the peers have committed.
func (r *Region) Hear(peers ...*Region) {
	r.t.Helper()
	patiently(r.t, func(ctx context.Context) error { return r.Region.Hear(ctx, unwrap(peers)...) })
}

// ConfigFile writes Config to a file and returns its path.
func (r *Region) ConfigFile() string {
	r.t.Helper()
	path, err := r.Region.ConfigFile()
	must(r.t, err)
	return path
}

// Get fetches a path from the agent, which must answer 200.
func (r *Region) Get(path string) string {
	r.t.Helper()
	body, err := r.Region.Get(r.t.Context(), path)
	must(r.t, err)
	return string(body)
}

// Metric returns a series as /metrics spells it, such as `name{peer="b"}`, or 0
// if it is absent. A bare name gives the sum over all labels.
func (r *Region) Metric(series string) (sum float64) {
	r.t.Helper()
	for line := range strings.Lines(r.Get("/metrics")) {
		if strings.HasPrefix(line, series+" ") || strings.HasPrefix(line, series+"{") {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
			must(r.t, err)
			sum += value
		}
	}
	return sum
}

// Command runs the idemesh binary with the region's configuration, and returns
// its standard output. The command must succeed.
func (r *Region) Command(args ...string) string {
	r.t.Helper()
	stdout, stderr, err := r.TryCommand(args...)
	if err != nil {
		r.t.Fatalf("idemesh %s: %v\n%s%s", strings.Join(args, " "), err, stdout, stderr)
	}
	return stdout
}

// TryCommand is Command for one that may fail.
func (r *Region) TryCommand(args ...string) (stdout, stderr string, err error) {
	r.t.Helper()
	var out, errOut strings.Builder
	cmd := exec.CommandContext(r.t.Context(), cmp.Or(r.Binary, Binary(r.t)), args...)
	cmd.Env = append(cmd.Environ(), "IDEMESH_CONFIG="+r.ConfigFile(), "IDEMESH_REGION=")
	cmd.Stdout, cmd.Stderr = &out, &errOut
	err = cmd.Run()
	return out.String(), errOut.String(), err
}
