package crdt_test

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
	model "github.com/idemesh/idemesh/internal/sandbox/triggermodel"
)

// auditor watches one history. It knows what the applications did, and never asks the merge.
type auditor struct {
	style model.Style
	// attempts are by the execution that the trigger gave each.
	attempts map[crdt.ID]*attempt
	// completions are in the order of their writes. A restore lets one attempt have two.
	completions              []*completion
	everQueued               map[model.ItemID]bool
	completedDeleted, seeded bool
	restored                 map[string]bool
	broken                   string
}

// attempt is one run of the handler.
type attempt struct {
	// started is the time of its first write, and upgraded whether its region wrote format 2 by then.
	started  int64
	upgraded bool
	// relocked is the time of the last write that may have been a retry taking its own region's lock.
	relocked int64
	// replayed is the last time that a client was given its stored answer.
	replayed int64
	// running is set until its handler reports.
	running bool
	// released is set once its own region has deleted its unfinished row.
	released bool
	// next are the attempts that took its row over.
	next              []crdt.ID
	completed, failed bool
}

// completion is one write that completed an attempt, with all that was written to that row later.
type completion struct {
	id       crdt.ID
	at       int64
	contents []model.Content
}

func audit(seed uint64, style model.Style, story *strings.Builder) *auditor {
	a := &auditor{style: style, attempts: map[crdt.ID]*attempt{}, everQueued: map[model.ItemID]bool{}, restored: map[string]bool{}}
	world := model.Play(seed, 2+int(seed%4), style, func(s model.Step) {
		idle := s.Action == model.Send || s.Action == model.Merge && len(s.Incoming) == 0 && reflect.DeepEqual(s.Before, s.Region.Shown)
		if story != nil && a.broken == "" && !idle {
			fmt.Fprintln(story, s)
		}
		switch s.Action {
		case model.Merge:
			a.watchMerge(s)
		case model.Insert, model.Update, model.Delete:
			a.watchWrite(s)
		case model.Replay:
			run := a.attempts[s.Before.ID()]
			run.replayed = max(run.replayed, s.Region.Clock)
		case model.Seed:
			a.seeded = true
		case model.Restore:
			a.watchRestore(s.Region)
		case model.Send:
			a.watchSend(s.Region)
		}
	})
	a.checkConvergence(world.Regions)
	a.checkNothingSilent(world.Regions)
	if style.Lasting && !style.Forks {
		a.checkFailures(world.Regions)
	}
	if style.Lasting && !style.NoEffects {
		a.checkOneSurvivor(world.Regions)
	}
	return a
}

// executionsIn leaves out the records of replays.
func executionsIn(r *model.Region) []crdt.Version {
	return slices.DeleteFunc(r.Versions(), func(v crdt.Version) bool { return v.Replay })
}

func (a *auditor) failf(format string, args ...any) {
	a.broken = cmp.Or(a.broken, fmt.Sprintf(format, args...))
}

func (a *auditor) watchWrite(s model.Step) {
	r, before, after := s.Region, s.Before, s.Region.Shown
	if before != nil && before.State != crdt.Completed {
		a.watchWriteToUnfinished(s)
	}
	if before == after {
		return
	}
	if before != nil && before.State == crdt.Completed {
		a.completedDeleted = a.completedDeleted || after == nil || after.ID() != before.ID() || after.Expiry < before.Expiry
	}
	if after == nil || after.Adopted {
		return
	}
	run := a.attempts[after.ID()]
	if run == nil {
		run = &attempt{started: after.Edit, upgraded: r.Format2 || a.style.Flaws.RankByCompletion}
		a.attempts[after.ID()] = run
	}
	if s.Action == model.Update && after.State == crdt.Pending && s.Content != model.ContentOf(before.Row) && run.upgraded &&
		r.Clock >= run.started+keytable.RelockAfter.Microseconds() {
		run.relocked = after.Edit
	}
	// Making its row expire at once is how some handlers report a failure. A write
	// that happens to be stamped with the very microsecond of its expiry looks the same.
	gaveUp := before != nil && before.Expiry >= r.Clock && after.Expiry <= r.Clock || after.Expiry == after.Edit
	run.running, run.failed = after.State == crdt.Pending && !gaveUp, run.failed || after.State == crdt.Failed
	if after.State != crdt.Completed {
		return
	}
	if before == nil || before.ID() != after.ID() || before.State != crdt.Completed {
		run.completed, a.completions = true, append(a.completions, &completion{id: after.ID(), at: after.Edit})
	}
	for _, c := range a.completions {
		if c.id == after.ID() && (c.at == after.Stamp || !a.style.Forks) {
			c.contents = append(c.contents, s.Content)
		}
	}
}

func (a *auditor) watchWriteToUnfinished(s model.Step) {
	r, before, after := s.Region, s.Before, s.Region.Shown
	replaced := after != nil && after.ID() != before.ID()
	if changes := s.Content != model.ContentOf(before.Row); s.Action == model.Update && before.Origin != r.Name && changes != replaced {
		a.failf("a takeover is a run: the write in %s changed a value: %t; it started an execution: %t", r.Name, changes, replaced)
	}
	if s.Action == model.Update && before.State == crdt.Failed && after.State != crdt.Failed && !replaced {
		a.failf("the client's answer stands: a retry in %s started no attempt", r.Name)
	}
	ended := 0
	for _, v := range r.Hidden {
		if s.Action == model.Delete && v.Deleted && !v.Replay && v.Editor == r.Name && v.Edit == r.Hidden[len(r.Hidden)-1].Edit && v.ID() != before.ID() && before.Expiry > r.Clock {
			ended++
		}
	}
	if ended > 0 {
		a.failf("a release ends no other: %s ended %d", r.Name, ended)
	}
	if run := a.attempts[before.ID()]; run != nil {
		run.running = run.running && (before.Origin != r.Name || before == after)
		_, doubted := r.Items[model.ItemID{ID: before.ID()}]
		run.released = run.released || after == nil && before.Origin == r.Name && before.State == crdt.Pending && before.Expiry > r.Clock && !doubted
		if replaced {
			run.next = append(run.next, after.ID())
		}
	}
}

func (a *auditor) watchMerge(s model.Step) {
	r, before, after := s.Region, s.Before, s.Region.Shown
	if before != nil && before.State == crdt.Completed && !a.completedDeleted && (after == nil || after.State != crdt.Completed) {
		// Another region's clock may say that a completed row has expired.
		expired := false
		for _, v := range append(executionsIn(r), *before) {
			expired = expired || v.State == crdt.Completed && (v.Expiry <= r.Clock || after != nil && v.Expiry <= after.Born)
		}
		if !expired || a.style.Lasting {
			a.failf("completed stays: %s lost its completed row", r.Name)
		}
	}
	running := before != nil && before.State == crdt.Pending && before.Origin == r.Name && before.Editor == r.Name && r.Clock < before.Edit+model.Lease
	if running && (after == nil || after.ID() != before.ID()) {
		a.failf("a running handler keeps its row: %s lost it", r.Name)
	}
	for id, item := range r.Items {
		if id.Origin != r.Name && id.ID != (crdt.ID{}) {
			a.failf("one survivor: %s owes for an execution of %s", r.Name, id.Origin)
		}
		if item.Reason == crdt.Plain {
			a.everQueued[id] = true
		}
		// An application may overwrite an effect with no race, and that is reported.
		if a.style.RaceFree && (item.Kind != crdt.InDoubt && id.Second == "" || item.Reason == crdt.Declined) {
			a.failf("no false refund: %s owes %v without a race", r.Name, item)
		}
	}
	if a.style.RaceFree && slices.ContainsFunc(r.Conflicts, func(c crdt.Conflict) bool { return c.Rule != crdt.ByLaterWrite }) {
		a.failf("no false refund: %s records a conflict without a race", r.Name)
	}
}

// watchRestore lets go of a run that recovered a failed row: only its item told of it, and that is lost.
func (a *auditor) watchRestore(r *model.Region) {
	a.restored[r.Name] = true
	for id, run := range a.attempts {
		run.running = run.running && (id.Origin != r.Name || !run.failed)
	}
}

// watchSend wants each item that goes out without a person to be one of exactly two final results.
func (a *auditor) watchSend(r *model.Region) {
	executions := map[crdt.ID]bool{}
	for _, c := range a.completions {
		executions[c.id] = true
	}
	for id, item := range r.Items {
		if item.Reason != crdt.Plain || !a.style.Lasting {
			continue
		}
		if len(executions) != 2 || id.ID == a.survivor().id {
			promise := map[bool]string{false: "no false refund", true: "restored state proves nothing"}[a.restored[r.Name]]
			if a.style.Flaws.RankByCompletion {
				promise = "the client's answer stands"
			}
			a.failf("%s: %v is sent, of %d that completed, and %v should stand", promise, id, len(executions), a.survivor().id)
		}
		if run := a.attempts[id.ID]; run != nil && !a.style.Forks && run.relocked > a.attempts[a.survivor().id].started {
			a.failf("the client's answer stands: %v is sent, though its row was locked again after %v started", id, a.survivor().id)
		}
		if run := a.attempts[id.ID]; run != nil && !a.style.Forks && max(run.replayed, run.started) > a.attempts[a.survivor().id].started {
			a.failf("the client's answer stands: %v is sent, though it was started or replayed after %v started", id, a.survivor().id)
		}
		named := func(c model.Content) bool { return c.Effect != "" && c.Effect != item.Effect }
		if item.Effect == "" || !slices.ContainsFunc(a.survivor().contents, named) {
			a.failf("only what is proven: %v is sent, and the two runs are not known to have two effects", id)
		}
		for _, v := range executionsIn(r) {
			if c := a.first(v.ID()); c != nil && !slices.ContainsFunc(c.contents, func(c model.Content) bool { return c.Status == 201 }) {
				a.failf("no false refund: %v is sent, though %v never succeeded", id, v.ID())
			}
		}
	}
}

// first returns an attempt's first completion, or nil.
func (a *auditor) first(id crdt.ID) *completion {
	if at := slices.IndexFunc(a.completions, func(c *completion) bool { return c.id == id }); at >= 0 {
		return a.completions[at]
	}
	return nil
}

// survivor is the last to start, counting one from before the upgrade by when it completed.
func (a *auditor) survivor() *completion {
	rank := func(c *completion) int64 {
		if run := a.attempts[c.id]; run.upgraded {
			return run.started
		}
		return c.at
	}
	return slices.MaxFunc(a.completions, func(x, y *completion) int {
		return cmp.Or(cmp.Compare(rank(x), rank(y)), cmp.Compare(x.id.Origin, y.id.Origin), cmp.Compare(x.id.Born, y.id.Born), cmp.Compare(y.at, x.at))
	})
}

func (a *auditor) checkConvergence(regions []*model.Region) {
	var now int64
	for _, r := range regions {
		now = max(now, r.Clock)
	}
	live := func(r *model.Region) string {
		if r.Shown == nil || r.Shown.Expiry <= now {
			return "no row"
		}
		return model.Describe(*r.Shown)
	}
	for _, r := range regions {
		if live(r) != live(regions[0]) {
			a.failf("convergence: %s shows %s, and %s shows %s", r.Name, live(r), regions[0].Name, live(regions[0]))
		}
	}
}

// checkNothingSilent wants each handler that never reported to have its row still, or an
// item, or a successor that has either or a result. With no race, such a result leaves no item.
func (a *auditor) checkNothingSilent(regions []*model.Region) {
	var accounted, resumed func(id crdt.ID) bool
	accounted = func(id crdt.ID) bool {
		r, run := regions[id.Origin[0]-'a'], a.attempts[id]
		item, reported := r.Items[model.ItemID{ID: id}]
		_, recovered := r.Items[model.ItemID{ID: id, Second: "recovery"}]
		return run.completed || recovered || reported && item.Reason != model.Withdrawn || r.Shown != nil && r.Shown.ID() == id ||
			slices.ContainsFunc(run.next, accounted)
	}
	resumed = func(id crdt.ID) bool {
		run := a.attempts[id]
		return run.upgraded && !run.failed && (run.completed || slices.ContainsFunc(run.next, resumed))
	}
	for id, run := range a.attempts {
		r := regions[id.Origin[0]-'a']
		// A restore also loses the record that a row had expired, or its own region deleted it, under its handler.
		ended := !slices.ContainsFunc(executionsIn(r), func(v crdt.Version) bool {
			return v.ID() == id && (!v.Deleted || v.Editor != v.Origin) && v.Expiry > r.Clock
		})
		if run.running && !accounted(id) && (!a.restored[r.Name] || !ended) {
			a.failf("nothing silent: the outcome of %v is lost, and %s has no item", id, r.Name)
		}
		item, found := r.Items[model.ItemID{ID: id}]
		switch {
		case !found || item.Reason == model.Withdrawn:
		case a.style.RaceFree && a.style.Lasting && resumed(id) && !a.anyFailedOrLost():
			a.failf("no false refund: %v was resumed and completed, and %s still owes %v", id, r.Name, item)
		case run.released && run.upgraded && len(a.restored) == 0:
			a.failf("no false refund: %v gave its row up, and %s still owes %v", id, r.Name, item)
		}
	}
}

// checkFailures looks at the keys that ran just twice. It wants an item if the second try was declined after
// the first had been paid, or if both failed in a way that may have followed a charge.
func (a *auditor) checkFailures(regions []*model.Region) {
	runs := slices.SortedFunc(slices.Values(executionsIn(regions[0])), func(x, y crdt.Version) int { return cmp.Compare(x.Born, y.Born) })
	if a.seeded || len(a.attempts) != 2 || len(runs) != 2 || runs[0].Born == runs[1].Born || runs[0].Deleted || runs[1].Deleted {
		return
	}
	ended := func(v crdt.Version, state crdt.State, status int) bool {
		return v.State == state && model.ContentOf(v.Row).Status == status
	}
	owed := ended(runs[0], crdt.Completed, 201) && ended(runs[1], crdt.Failed, 402) || ended(runs[0], crdt.Failed, 503) && ended(runs[1], crdt.Failed, 503)
	for _, r := range regions {
		for _, item := range r.Items {
			owed = owed && item.Reason == model.Withdrawn
		}
	}
	if owed {
		a.failf("nothing silent: no region has an item for %s", model.Describe(runs...))
	}
}

// anyFailedOrLost reports whether some run ended with no result. Its region is then in doubt
// whether a write to another's row resumes that row, or is the late outcome of its own run.
func (a *auditor) anyFailedOrLost() bool {
	if a.seeded {
		return true
	}
	for _, run := range a.attempts {
		if run.failed || !run.completed && len(run.next) == 0 {
			return true
		}
	}
	return false
}

// checkOneSurvivor holds where no completed row ends, so that all completions are rivals.
func (a *auditor) checkOneSurvivor(regions []*model.Region) {
	if len(a.completions) == 0 {
		return
	}
	survivor, shown := a.survivor(), regions[0].Shown
	if shown == nil || shown.ID() != survivor.id || shown.Stamp != survivor.at {
		a.failf("one survivor: %v, completed at %d, does not stand", survivor.id, survivor.at)
		return
	}
	if a.everQueued[model.ItemID{ID: survivor.id}] {
		a.failf("one survivor: the survivor was queued")
	}
	items, adopted := map[string]int{}, map[string]bool{}
	for _, r := range regions {
		for id, item := range r.Items {
			if item.Reason != model.Withdrawn && item.Reason != crdt.LeaseExpired && a.first(id.ID) != nil {
				items[item.Effect]++
			}
			adopted[item.Effect] = adopted[item.Effect] || id.ID == crdt.ID{} && item.Reason != model.Withdrawn
		}
	}
	// Each effect but the survivor's is answered for once. An unnamed one may be anything.
	standing, unnamed, anyBlanked := model.ContentOf(shown.Row).Effect, 0, false
	for _, c := range a.completions {
		var last crdt.Version
		for _, v := range executionsIn(regions[0]) {
			if v.ID() == c.id && v.Stamp == c.at && cmp.Or(cmp.Compare(v.Edit, last.Edit), cmp.Compare(v.Editor, last.Editor)) > 0 {
				last = v
			}
		}
		effects := []string{model.ContentOf(last.Row).Effect}
		if effects[0] == "" && c != survivor {
			unnamed++
		}
		blanked := slices.ContainsFunc(c.contents, func(c model.Content) bool { return c.Effect == "" })
		// Blanking an effect also wipes out the record of the ones before it, though not their items.
		anyBlanked = anyBlanked || blanked && slices.ContainsFunc(c.contents, func(c model.Content) bool { return c.Effect != "" })
		for _, content := range c.contents {
			provisional := slices.ContainsFunc(c.contents, func(other model.Content) bool { return other.Effect == content.Effect && other.Status == 202 })
			if a.attempts[c.id].upgraded && !blanked && !provisional {
				effects = append(effects, content.Effect)
			}
		}
		for _, effect := range effects {
			if effect != "" && effect != standing && items[effect] == 0 && !adopted[effect] {
				a.failf("one survivor: %q has no item", effect)
			}
		}
	}
	for effect, count := range items {
		if effect != "" && !anyBlanked && (count > 1 || effect == standing) {
			a.failf("one survivor: %q has %d items, and %q stands", effect, count, standing)
		}
	}
	if items[""] != unnamed {
		a.failf("one survivor: %d items for %d unnamed effects", items[""], unnamed)
	}
}
