package crdt_test

import (
	"cmp"
	"flag"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/sandbox/triggermodel"
)

var histories = flag.Uint64("histories", 4000, "random histories of each style")

var styles = map[string]triggermodel.Style{
	"races":                   {},
	"races between keepers":   {Lasting: true},
	"no race":                 {RaceFree: true},
	"no race between keepers": {RaceFree: true, Lasting: true},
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
			if !style.RaceFree && uint64(refunds) < *histories/20 {
				t.Errorf("only %d refunds: the histories hardly race", refunds)
			}
		})
	}
}

func TestSimulationFailsWithoutASafeguard(t *testing.T) {
	for promise, style := range map[string]triggermodel.Style{
		"one survivor":    {Lasting: true, Flaws: triggermodel.Flaws{UnfrozenStamp: true}},
		"no false refund": {RaceFree: true, Flaws: triggermodel.Flaws{NoFloor: true}},
	} {
		caught := false
		for seed := uint64(0); seed < 2000 && !caught; seed++ {
			caught = strings.HasPrefix(audit(seed, style, nil).broken, promise)
		}
		if !caught {
			t.Errorf("with %+v, no history broke the promise %q", style.Flaws, promise)
		}
	}
}

// auditor watches one history. It knows what the applications did, and never asks the merge.
type auditor struct {
	style triggermodel.Style
	// completions holds each execution as the write that completed it left it.
	completions map[crdt.ID]crdt.Version
	// running holds the executions whose handlers have not reported.
	running, finishedElsewhere map[crdt.ID]bool
	everQueued                 map[crdt.ID]bool
	completedDeleted           bool
	broken                     string
}

func audit(seed uint64, style triggermodel.Style, story *strings.Builder) *auditor {
	a := &auditor{
		style: style, completions: map[crdt.ID]crdt.Version{},
		running: map[crdt.ID]bool{}, finishedElsewhere: map[crdt.ID]bool{}, everQueued: map[crdt.ID]bool{},
	}
	world := triggermodel.Play(seed, 2+int(seed%4), style, func(s triggermodel.Step) {
		idle := s.Action == triggermodel.Merge && len(s.Incoming) == 0 && reflect.DeepEqual(s.Before, s.Region.Shown)
		if story != nil && a.broken == "" && !idle {
			fmt.Fprintln(story, s)
		}
		if s.Action == triggermodel.Merge {
			a.watchMerge(s)
		} else {
			a.watchWrite(s)
		}
	})
	a.checkConvergence(world.Regions)
	a.checkNothingSilent(world.Regions)
	if style.Lasting {
		a.checkOneSurvivor(world.Regions)
	}
	return a
}

func (a *auditor) failf(format string, args ...any) {
	a.broken = cmp.Or(a.broken, fmt.Sprintf(format, args...))
}

func (a *auditor) watchWrite(s triggermodel.Step) {
	before, after := s.Before, s.Region.Shown
	if before != nil && before != after {
		a.completedDeleted = a.completedDeleted || before.State == crdt.Completed && (after == nil || after.ID() != before.ID() || after.Expiry < before.Expiry)
		if before.Origin == s.Region.Name {
			delete(a.running, before.ID())
		} else if after != nil && after.State == crdt.Completed {
			a.finishedElsewhere[before.ID()] = true
		}
	}
	if after == nil || after == before || after.Adopted {
		return
	}
	if _, known := a.completions[after.ID()]; !known && after.State == crdt.Completed {
		a.completions[after.ID()] = *after
	}
	if after.State == crdt.Pending && after.Origin == s.Region.Name {
		a.running[after.ID()] = true
	}
}

func (a *auditor) watchMerge(s triggermodel.Step) {
	r, before, after := s.Region, s.Before, s.Region.Shown
	if before != nil && before.State == crdt.Completed && !a.completedDeleted && (after == nil || after.State != crdt.Completed) {
		// Another region's clock may say that a completed row has expired.
		expired := false
		for _, v := range append(r.Versions(), *before) {
			expired = expired || v.State == crdt.Completed && (v.Expiry <= r.Clock || after != nil && v.Expiry <= after.Born)
		}
		if !expired || a.style.Lasting {
			a.failf("completed stays: %s lost its completed row", r.Name)
		}
	}
	running := before != nil && before.State == crdt.Pending && before.Origin == r.Name && before.Editor == r.Name && r.Clock < before.Edit+triggermodel.Lease
	if running && (after == nil || after.ID() != before.ID()) {
		a.failf("a running handler keeps its row: %s lost it", r.Name)
	}
	for id, item := range r.Items {
		if id.Origin != r.Name && id != (crdt.ID{}) {
			a.failf("one survivor: %s owes for an execution of %s", r.Name, id.Origin)
		}
		if item.Reason == crdt.Plain {
			a.everQueued[id] = true
		}
		if a.style.RaceFree && item.Kind != crdt.InDoubt {
			a.failf("no false refund: %s owes %v without a race", r.Name, item)
		}
	}
	if a.style.RaceFree && len(r.Conflicts) > 0 {
		a.failf("no false refund: %s records a conflict without a race", r.Name)
	}
}

func (a *auditor) checkConvergence(regions []*triggermodel.Region) {
	var now int64
	for _, r := range regions {
		now = max(now, r.Clock)
	}
	live := func(r *triggermodel.Region) string {
		if r.Shown == nil || r.Shown.Expiry <= now {
			return "no row"
		}
		return triggermodel.Describe(*r.Shown)
	}
	for _, r := range regions {
		if live(r) != live(regions[0]) {
			a.failf("convergence: %s shows %s, and %s shows %s", r.Name, live(r), regions[0].Name, live(regions[0]))
		}
	}
}

// checkNothingSilent wants each handler that never reported to have its row still, or an item.
func (a *auditor) checkNothingSilent(regions []*triggermodel.Region) {
	for id := range a.running {
		r := regions[id.Origin[0]-'a']
		if _, reported := r.Items[id]; !reported && !a.finishedElsewhere[id] && (r.Shown == nil || r.Shown.ID() != id) {
			a.failf("nothing silent: the outcome of %v is lost, and %s has no item", id, r.Name)
		}
	}
}

// checkOneSurvivor holds where no completed row ends, so that all completions are rivals.
func (a *auditor) checkOneSurvivor(regions []*triggermodel.Region) {
	var last *crdt.Version
	for _, v := range a.completions {
		if last == nil || cmp.Or(cmp.Compare(v.Stamp, last.Stamp), cmp.Compare(v.Origin, last.Origin), cmp.Compare(v.Born, last.Born)) > 0 {
			last = &v
		}
	}
	if last == nil {
		return
	}
	if shown := regions[0].Shown; shown == nil || shown.ID() != last.ID() {
		a.failf("one survivor: the last completion, %v, does not stand", last.ID())
		return
	}
	effects := map[crdt.ID]string{}
	for _, v := range regions[0].Versions() {
		if v.State == crdt.Completed {
			effects[v.ID()] = triggermodel.ContentOf(v.Row).Effect
		}
	}
	// Each effect but the survivor's is answered for once. An unnamed one may be anything.
	items, want := map[string]int{}, map[string]int{}
	for id := range a.completions {
		effect := effects[id]
		item, found := regions[id.Origin[0]-'a'].Items[id]
		if found && item.Reason != triggermodel.Withdrawn {
			items[effect]++
		}
		if item.Reason == crdt.Plain && len(effects) != 2 {
			a.failf("no false refund: %v is queued among %d completions", id, len(effects))
		}
		if id != last.ID() && effect == "" {
			want[effect]++
		} else if id != last.ID() && effect != effects[last.ID()] {
			want[effect] = 1
		}
	}
	if fmt.Sprint(items) != fmt.Sprint(want) || a.everQueued[last.ID()] {
		a.failf("one survivor: items by effect are %v, want %v; the survivor was queued: %t", items, want, a.everQueued[last.ID()])
	}
}
