package crdt_test

import (
	"flag"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/triggermodel"
)

var histories = flag.Uint64("histories", 4000, "random histories of each style")

var styles = map[string]triggermodel.Style{
	"races":                   {},
	"races between keepers":   {Lasting: true},
	"no race":                 {RaceFree: true},
	"no race between keepers": {RaceFree: true, Lasting: true},
	"no effects":              {NoEffects: true, Lasting: true},
	"restores":                {Forks: true},
	"restores of keepers":     {Forks: true, Lasting: true},
	"an upgrade":              {Upgrades: true},
	"an upgrade of keepers":   {Upgrades: true, Lasting: true},
	"an upgrade and no race":  {Upgrades: true, RaceFree: true},
}

func TestRandomHistoriesKeepEveryPromise(t *testing.T) {
	for name, style := range styles {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			refunds := 0
			for seed := range *histories {
				a := audit(seed, style, nil)
				if a.broken != "" {
					var story strings.Builder
					audit(seed, style, &story)
					t.Fatalf("seed %d: %s\n%s", seed, a.broken, story.String())
				}
				refunds += len(a.everQueued)
			}
			if !style.RaceFree && !style.NoEffects && uint64(refunds) < *histories/40 {
				t.Errorf("only %d refunds: the histories hardly race", refunds)
			}
		})
	}
}

func TestSimulationFailsWithoutASafeguard(t *testing.T) {
	for promise, style := range map[string]triggermodel.Style{
		"one survivor":                  {Lasting: true, Upgrades: true, Flaws: triggermodel.Flaws{UnfrozenStamp: true}},
		"the client's answer stands":    {Lasting: true, Flaws: triggermodel.Flaws{RankByCompletion: true}},
		"a takeover is a run":           {Flaws: triggermodel.Flaws{TakeoverByStateOnly: true}},
		"a release ends no other":       {Flaws: triggermodel.Flaws{ReleaseEndsFailures: true}},
		"restored state proves nothing": {Lasting: true, Forks: true, Flaws: triggermodel.Flaws{TrustRestoredQueue: true}},
		"no false refund":               {RaceFree: true, Flaws: triggermodel.Flaws{NoFloor: true}},
	} {
		caught := false
		for seed := uint64(0); seed < 20000 && !caught; seed++ {
			caught = strings.HasPrefix(audit(seed, style, nil).broken, promise)
		}
		if !caught {
			t.Errorf("with %+v, no history broke the promise %q", style.Flaws, promise)
		}
	}
}
