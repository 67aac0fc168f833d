//go:build long

package routing

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestStalledMeshRunsEachKeyOnceLong(t *testing.T) { runEachKeyOnce(t, 10_000) }

func TestOverrideReachesEveryLiveAgentLong(t *testing.T) {
	w := startWorld(t, 4, func(c *config.Config) { c.Routing = config.Default().Routing })
	w.Delay(75 * time.Millisecond)
	for _, r := range w.Regions[1:] {
		w.Path(r, w.A).Agent.Hang()
	}
	w.A.Stop()
	var setting sync.WaitGroup
	start := time.Now()
	setting.Go(func() { w.expect(w.drain(w.C, "a", "b", ""), "200") })
	w.awaitOverrides("a>b", w.Regions[1:]...)
	t.Logf("in force and stored in three regions after %v", time.Since(start).Round(time.Millisecond))
	setting.Wait()
}

// Until lag passes the SLO, a stall looks like health. This measures that window.
func TestDuplicatesBetweenStallAndBreachLong(t *testing.T) {
	const keys, pace = 300, 10 * time.Millisecond
	for _, slo := range []time.Duration{time.Second, 250 * time.Millisecond, 0} {
		t.Run(slo.String(), func(t *testing.T) {
			w := startWorld(t, 2, func(c *config.Config) { c.LagSLO, c.Routing.RecoverAfter = slo, 0 })
			wait.For(t, "healthy lag", func() bool { return slo == 0 || len(w.status(w.B).Routing.Asking) == 0 })
			w.CutFeeds()
			stalled, duplicates := time.Now(), 0
			var last time.Duration
			for i := range keys {
				time.Sleep(time.Until(stalled.Add(time.Duration(i) * pace)))
				began := time.Since(stalled)
				if !w.payAndRetry(fmt.Sprint(i), w.A.GatewayURL(), w.B.GatewayURL()) {
					duplicates, last = duplicates+1, began
				}
			}
			t.Logf("lag_slo %v: %d of %d keys in %v ran twice, the last %v after the stall",
				slo, duplicates, keys, time.Since(stalled).Round(time.Millisecond), last.Round(time.Millisecond))
			if last > slo || slo == 0 && duplicates > 0 {
				t.Error("a key ran twice after the breach")
			}
		})
	}
}
