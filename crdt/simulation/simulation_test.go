package simulation

import (
	"flag"
	"strings"
	"testing"
)

var histories = flag.Uint64("histories", 300, "random histories of each style")

var styles = map[string]style{
	"races":                     {},
	"races between keepers":     {lasting: true},
	"races of slow handlers":    {slow: true},
	"races of failing handlers": {failing: true, lasting: true},
	"races of hasty handlers":   {hasty: true},
	"races and expiry":          {expiring: true},
	"races without expiry":      {forever: true},
	"slow races without expiry": {forever: true, slow: true},
	"no race without expiry":    {calm: true, forever: true},
	"no race":                   {calm: true},
	"no race and expiry":        {calm: true, expiring: true},
	"no race and copies":        {calm: true, copies: true, lasting: true},
	"no race and lost slots":    {calm: true, gaps: true, expiring: true},
	"lost slots":                {gaps: true},
	"lost slots of keepers":     {gaps: true, lasting: true},
	"restores of keepers":       {restores: true, lasting: true},
	"restores and every fault":  {restores: true, gaps: true, expiring: true},
}

func TestRandomHistoriesKeepEveryPromise(t *testing.T) {
	for name, style := range styles {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			refunds := 0
			for seed := range *histories {
				w := play(seed, style, flaws{}, nil)
				if w.broken != "" {
					var story strings.Builder
					play(seed, style, flaws{}, &story)
					t.Fatalf("seed %d: %s\n%s", seed, w.broken, story.String())
				}
				refunds += len(w.refunded)
			}
			t.Logf("%d histories, %d refunds", *histories, refunds)
			if !style.calm && refunds == 0 {
				t.Error("no refund: the histories do not race")
			}
		})
	}
}

// Each of these is too rare for the usual number of histories.
func TestRareHistoriesKeepEveryPromise(t *testing.T) {
	for name, seeds := range map[string][]uint64{
		"races":                     {25125},
		"races of slow handlers":    {34185},
		"races without expiry":      {3361, 26350},
		"slow races without expiry": {1077},
		"lost slots":                {5456, 6005, 12906, 14260},
		"restores and every fault":  {34065},
	} {
		for _, seed := range seeds {
			if w := play(seed, styles[name], flaws{}, nil); w.broken != "" {
				t.Errorf("%s, seed %d: %s", name, seed, w.broken)
			}
		}
	}
}

func TestAPromiseBreaksWithoutAnyOneRuleOrGuard(t *testing.T) {
	for _, without := range []struct {
		rule, promise string
		style         style
		flaws         flaws
	}{
		{"the merge's comparison of the row", "", style{lasting: true}, flaws{blindMerge: true}},
		{"capture as of the write's place", "nothing silent", style{}, flaws{captureAsOfNow: true}},
		{"leases by capture's clock", "a running handler keeps its row", style{lasting: true, slow: true}, flaws{leasesByTheClock: true}},
		{"deliveries by capture's clock", "no false refund", style{lasting: true}, flaws{heardByTheClock: true}},
		{"the scan", "", style{gaps: true, lasting: true}, flaws{noScan: true}},
		{"a snapshot that sees every captured write", "no false refund", style{calm: true}, flaws{trustTheSnapshot: true}},
		{"refilling a missing result", "completed stays", style{gaps: true, lasting: true}, flaws{missingRowsEnd: true}},
		{"knowing a copy", "no false refund", style{calm: true, copies: true, lasting: true}, flaws{noCopies: true}},
		{"resuming the scan", "", style{gaps: true, lasting: true}, flaws{scanNotResumed: true}},
		{"fetching a row that the scan has not reached", "convergence", style{lasting: true}, flaws{noFetch: true}},
		{"putting a result back after a late write", "completed stays", style{lasting: true}, flaws{noLateWrites: true}},
		{"a delete and an insert as one overwrite", "nothing silent", style{lasting: true}, flaws{noOverwrites: true}},
	} {
		t.Run(without.rule, func(t *testing.T) {
			t.Parallel()
			for seed := range uint64(5000) {
				if broken := play(seed, without.style, without.flaws, nil).broken; broken != "" && strings.HasPrefix(broken, without.promise) {
					if sound := play(seed, without.style, flaws{}, nil); sound.broken != "" {
						t.Fatalf("seed %d breaks a promise even with the rule: %s", seed, sound.broken)
					}
					t.Logf("seed %d: %s", seed, broken)
					return
				}
			}
			t.Errorf("no history broke the promise %q", without.promise)
		})
	}
}
