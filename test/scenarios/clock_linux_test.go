package scenarios

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// clockFile is in a server's data directory, and says by how much its clock is wrong.
const clockFile = "clock_error"

// withAdjustableClocks runs each server under libfaketime, since no SQL can change the time of a commit.
func withAdjustableClocks(t *testing.T) *mesh {
	library, err := exec.CommandContext(t.Context(), "faketime", "-f", "+0", "printenv", "LD_PRELOAD").Output()
	if err != nil {
		t.Fatalf("%v; run: make test-tools", err)
	}
	options := payments(2, longLease)
	options.Dedicated = true
	options.Postgres.Env = []string{
		"LD_PRELOAD=" + strings.TrimSpace(string(library)), "FAKETIME_TIMESTAMP_FILE=" + clockFile, "FAKETIME_NO_CACHE=1", "FAKETIME_DONT_FAKE_MONOTONIC=1", "NO_FAKE_STAT=1",
	}
	return meshtest.New(t, options)
}

func setClock(t *testing.T, r *region, wrongBy time.Duration) {
	path := filepath.Join(text(r, "SHOW data_directory"), clockFile)
	must(t, os.WriteFile(path+".new", fmt.Appendf(nil, "%+d", int(wrongBy.Seconds())), 0o644))
	must(t, os.Rename(path+".new", path))
	expect(t, "the error of the clock", time.Until(pgtest.Value[time.Time](r.DB, "SELECT now()")).Round(time.Minute), wrongBy)
}

// settleByMarkers is CatchUp without trust in any clock.
func settleByMarkers(t *testing.T, m *mesh) {
	t.Helper()
	for _, r := range m.Regions {
		now := pgtest.Value[int64](r.DB, "SELECT "+keytable.NowSQL)
		wait.For(t, r.Name+" to hear its peer", func() bool {
			// A time from before the clock stepped back does not count.
			return count(r, "idemesh.peers WHERE caught_up_at BETWEEN to_timestamp($1::bigint / 1e6) AND clock_timestamp() AND resync IS NULL", now) == 1
		})
	}
}

// expectTrueLag allows for a busy machine, but not for minutes of error either way.
func expectTrueLag(t *testing.T, m *mesh) {
	t.Helper()
	lags := func(holds func(seconds float64) bool) func() bool {
		return func() bool {
			return holds(m.A.Metric(`idemesh_replication_lag_seconds{peer="b"}`)) && holds(m.B.Metric(`idemesh_replication_lag_seconds{peer="a"}`))
		}
	}
	wait.For(t, "lag to be small", lags(func(s float64) bool { return s >= 0 && s < 10 }))
	m.CutFeeds()
	wait.For(t, "lag to grow", lags(func(s float64) bool { return s > 0.5 && s < 100 }))
	m.Heal()
}

func TestClockFiveMinutesOffRefundsNoChargeThatTheClientHolds(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		wrongBy time.Duration
		race    ending
	}{
		// The run that began first seems to be the last, but by less than the clocks are known to differ.
		"ahead":  {5 * time.Minute, ending{row: "completed by a", conflicts: "duplicate", b: "duplicate held order_unknown: b lost to a"}},
		"behind": {-5 * time.Minute, ending{row: "completed by b", conflicts: "duplicate", a: aLostToB}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := withAdjustableClocks(t)
			setClock(t, m.A, c.wrongBy)
			for _, r := range m.Regions {
				r.Migrate()
				r.Start()
			}
			toB, toA, edited, raced := keyIn(m, "rerun in b"), keyIn(m, "rerun in a"), keyIn(m, "edited"), keyIn(m, "raced")
			toB.a.run()
			toA.b.run()
			edited.a.run()
			settleByMarkers(t, m)
			for _, k := range []key{toB.b, toA.a} {
				k.delete()
				k.run()
			}
			edited.b.update("response = $2", edited.b.response("ch_a"))
			m.CutFeeds()
			raced.a.run()
			time.Sleep(2 * time.Second) // The client gives up. A clock is measured more closely than that.
			raced.b.run()
			m.Heal()
			settleByMarkers(t, m)
			ending{row: "completed by b"}.check(t, m, "rerun in b")
			ending{row: "completed by a"}.check(t, m, "rerun in a")
			ending{row: "completed by b"}.check(t, m, "edited")
			c.race.check(t, m, "raced")
			expectTrueLag(t, m)
		})
	}
}

func TestRegionsConvergeWhenAClockStepsBack(t *testing.T) {
	t.Parallel()
	m := withAdjustableClocks(t)
	m.Start()
	finished, failed, rerun, deleted := keyIn(m, "finished").a, keyIn(m, "failed").a, keyIn(m, "rerun").a, keyIn(m, "deleted").a
	finished.claim()
	failed.claim()
	rerun.run()
	deleted.run()
	m.CatchUp()

	setClock(t, m.A, -5*time.Minute)
	finished.complete()
	failed.fail()
	rerun.delete()
	rerun.store(result{charge: "second"})
	deleted.delete()
	keyIn(m, "new").a.run()
	settleByMarkers(t, m)
	for name, row := range map[string]string{"finished": "completed by a", "failed": "failed by a", "rerun": "completed by a", "deleted": "", "new": "completed by a"} {
		ending{row: row}.check(t, m, name)
	}
	must(t, m.Compare(t.Context()))
	expectTrueLag(t, m)
}
