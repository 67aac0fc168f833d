//go:build long

package chaos

import (
	"encoding/json"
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
)

var (
	firstSeed  = flag.Uint64("seed", 1, "the seed of the first trial; each further one takes the next")
	wantFaults = flag.Int("faults", 500, "run trials until there have been this many faults")
	wantKeys   = flag.Int("keys", 500_000, "and until this many keys have been charged")
)

func TestChaosLong(t *testing.T) {
	// Agents are restarted for a long time, in which the checkout's binary may be built anew.
	program, err := os.ReadFile(meshtest.Binary(t))
	must(t, err)
	binary := filepath.Join(t.TempDir(), "idemesh")
	must(t, os.WriteFile(binary, program, 0o700))
	var total tally
	for seed := *firstSeed; !t.Failed() && (total.faults < *wantFaults || total.keys < *wantKeys); seed++ {
		ran := false
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			ran = true
			r := try(t, plan{seed: seed, faults: 50, keys: 64_000, longestFault: 7 * time.Second, binary: binary})
			r.expectClean(t)
			total.add(r.tally)
		})
		if !ran {
			t.Fatal("choose trials with -seed, not with -run")
		}
	}
	t.Logf("in all: %v", total)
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

func TestCheckerCatchesABrokenMergeLong(t *testing.T) {
	for _, m := range []struct {
		name, file, right, wrong string
		breaks                   promise
	}{
		{"the floor is ignored", "version.go", " && a.Stamp > b.Floor && b.Stamp > a.Floor", "", noFalseRefund},
		{"pending hides completed", "contest.go", "v.State != Completed && c.stands(done)", "false && c.stands(done)", completedStays},
		{"a loser owes nothing", "verdict.go", "case !own:", "case !own || v.Born%2 == 0:", oneSurvivor},
	} {
		t.Run(m.name, func(t *testing.T) {
			p := brief(buildWith(t, m.file, m.right, m.wrong))
			p.keys *= 2
			findings := try(t, p).findings[m.breaks]
			if len(findings) == 0 {
				t.Fatalf("the checker did not find %q broken", m.breaks)
			}
			t.Logf("%q is broken %d times, such as by %s", m.breaks, len(findings), findings[0])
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
