//go:build long

package chaos

import (
	"cmp"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/test/release"
)

var (
	firstSeed    = flag.Uint64("seed", 1, "the seed of the first trial; each further one takes the next")
	wantFaults   = flag.Int("faults", 500, "run trials until there have been this many faults")
	wantKeys     = flag.Int("keys", 500_000, "and until this many keys have been charged")
	totals       = flag.String("totals", "", "a directory that keeps each clean trial's figures, so that parts of a run add up")
	withProvider = flag.Bool("provider", false, "give the agents a provider to ask, which lags and fails")
	candidate    = flag.String("binary", "", "the idemesh command to try, in place of this checkout's")
)

// full returns the plan of a trial, which has 50 faults unless fewer are wanted.
func full(seed uint64, binary string) plan {
	count := min(50, max(*wantFaults, len(faultKinds)))
	p := plan{seed: seed, faults: count, keys: 1000 * count, longestFault: 7 * time.Second, binary: binary, provider: *withProvider}
	if p.provider {
		p.keys /= 5 // Each double run takes several questions, and each of those waits for every region.
	}
	return p
}

func TestChaosLong(t *testing.T) {
	if *candidate == "" {
		*candidate = meshtest.Binary(t)
	}
	// Agents are restarted for a long time, in which the binary may be built anew.
	program, err := os.ReadFile(*candidate)
	must(t, err)
	binary := filepath.Join(t.TempDir(), "idemesh")
	must(t, os.WriteFile(binary, program, 0o700))
	total, dir := tally{}, cmp.Or(*totals, t.TempDir())
	if *withProvider {
		dir = filepath.Join(dir, "provider")
	}
	must(t, os.MkdirAll(dir, 0o700))
	for seed := *firstSeed; !t.Failed() && (total[faults] < *wantFaults || total[keysCharged] < *wantKeys); seed++ {
		ran := false
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			ran = true
			p, file := full(seed, binary), filepath.Join(dir, fmt.Sprintf("seed-%d.json", seed))
			must(t, os.RemoveAll(file))
			if seed%2 == 1 && !p.provider {
				p.upgradeFrom = release.Binary(t, release.Second)
			}
			r := try(t, p)
			r.expectClean(t)
			total.add(r.tally)
			if figures, err := json.Marshal(r.tally); !t.Failed() {
				must(t, errors.Join(err, os.WriteFile(file, figures, 0o600)))
			}
		})
		if !ran {
			t.Fatal("choose trials with -seed, not with -run")
		}
	}
	logTotals(t, dir)
}

func logTotals(t *testing.T, dir string) {
	files, err := filepath.Glob(filepath.Join(dir, "seed-*.json"))
	must(t, err)
	total := tally{}
	for _, file := range files {
		var part tally
		figures, err := os.ReadFile(file)
		must(t, errors.Join(err, json.Unmarshal(figures, &part)))
		total.add(part)
	}
	t.Logf("in all %d clean trials: %v", len(files), total)
}

func TestOneEffectIsLeftThroughEachKindOfFaultLong(t *testing.T) {
	p := brief(meshtest.Binary(t))
	p.provider, p.keys = true, p.keys/2
	r := try(t, p)
	r.expectClean(t)
}

func TestMixedVersionsLong(t *testing.T) {
	p := brief(meshtest.Binary(t))
	p.faults, p.keys, p.installations = 2*p.faults, 2*p.keys, map[string]pgserver.Installation{}
	for i, region := range []string{"a", "b", "c", "d"} {
		t.Setenv("IDEMESH_POSTGRES_BIN", "")
		t.Setenv("IDEMESH_POSTGRES_VERSION", strconv.Itoa(pgserver.MinimumMajor+i))
		found, err := pgserver.Find(t.Context())
		must(t, err)
		p.installations[region] = found
		t.Logf("region %s runs Postgres %s", region, found.Version)
	}
	r := try(t, p)
	r.expectClean(t)
}

func TestCheckerCatchesBrokenRulesLong(t *testing.T) {
	for _, m := range []struct {
		name, file, right, wrong string
		breaks                   promise
	}{
		{"the floor is ignored", "version.go", " && a.Stamp > b.Floor && b.Stamp > a.Floor", "", noFalseRefund},
		{"pending hides completed", "contest.go", "v.State != Completed && c.stands(done)", "false && c.stands(done)", completedStays},
		{"a loser owes nothing", "verdict.go", "case !own:", "case !own || v.Born%2 == 0:", oneSurvivor},
		{"a failed effect stands", "settle.go", "standing.State == EffectSucceeded && ", "", lastEffectStays},
		{"reconciliation finds nothing", "finding.go", "return r.newSettling(", "return true || r.newSettling(", oneEffect},
	} {
		t.Run(m.name, func(t *testing.T) {
			p := brief(buildWith(t, m.file, m.right, m.wrong))
			if p.provider = m.breaks == lastEffectStays || m.breaks == oneEffect; !p.provider {
				p.keys *= 2
			}
			r := try(t, p)
			findings := r.findingsThat(func(f finding) bool { return f.promise == m.breaks })
			if len(findings) == 0 {
				t.Fatalf("the checker did not find %q broken", m.breaks)
			}
			t.Logf("%q is broken %d times, such as by %s", m.breaks, len(findings), findings[0].text)
		})
	}
}

// buildWith builds idemesh with one change to a file of package crdt. The checkout stays as it is.
func buildWith(t *testing.T, file, right, wrong string) string {
	original, err := filepath.Abs(filepath.Join("..", "..", "crdt", file))
	must(t, err)
	source, err := os.ReadFile(original)
	must(t, err)
	if strings.Count(string(source), right) != 1 {
		t.Fatalf("crdt/%s no longer has %q exactly once", file, right)
	}
	dir := t.TempDir()
	mutant, overlay, binary := filepath.Join(dir, file), filepath.Join(dir, "overlay.json"), filepath.Join(dir, "idemesh")
	replacements, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{original: mutant}})
	must(t, err)
	must(t, os.WriteFile(mutant, []byte(strings.Replace(string(source), right, wrong, 1)), 0o600))
	must(t, os.WriteFile(overlay, replacements, 0o600))
	out, err := exec.CommandContext(t.Context(), "go", "-C", "../..", "build", "-buildvcs=false", "-overlay", overlay, "-o", binary, "./cmd/idemesh").CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return binary
}
