package keyhistory

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/compensation"
)

// charge is one effect, or one run that may have had one.
type charge struct {
	effect, name, fate string
	// sure is set if it is known to be an effect of its own, and open while its fate may change.
	sure, open bool
}

// facts is what the regions hold together.
type facts struct {
	results []Result
	// items leaves out those that a merge or the provider has closed, as nothing is owed for them.
	items, closed []compensation.KeyItem
	// ended has the effects that the provider lists as undone or failed.
	ended map[string]crdt.EffectState
}

func gather(regions []*Region) facts {
	f := facts{results: Results(regions), ended: map[string]crdt.EffectState{}}
	var all []compensation.KeyItem
	for _, region := range regions {
		all = append(all, region.Items...)
		for _, e := range region.Listed {
			if e.State == crdt.EffectUndone || e.State == crdt.EffectFailed {
				f.ended[e.ID] = e.State
			}
		}
	}
	for _, item := range all {
		if f.ended[item.Undoes] == crdt.EffectUndone {
			item.Listed = "undone"
		}
		if item.State != compensation.Dismissed || item.Overturned || item.Listed == "undone" || item.Reason != "withdrawn" && item.DecidedBy != "provider" {
			f.items = append(f.items, item)
		} else {
			f.closed = append(f.closed, item)
		}
	}
	f.nameRuns()
	f.results = slices.DeleteFunc(f.results, func(r Result) bool {
		return r.ShownIn == nil && !slices.ContainsFunc(f.items, r.lost) && slices.ContainsFunc(f.closed, func(i compensation.KeyItem) bool {
			return i.DecidedBy == "provider" && i.Undoes == r.Effect && i.Undoes != i.Leaves // The provider has not confirmed it.
		})
	})
	return f
}

// nameRuns gives each effect that only the provider knows to a result and an item of its region that name none.
// They would otherwise count as one more charge.
func (f facts) nameRuns() {
	for _, found := range slices.Clone(f.items) {
		if found.Listed == "" || slices.ContainsFunc(f.results, func(r Result) bool { return r.Effect == found.Undoes }) {
			continue
		}
		if at := slices.IndexFunc(f.results, func(r Result) bool { return r.Effect == "" && r.Origin == found.Loser && r.State == "completed" }); at >= 0 {
			f.results[at].Effect = found.Undoes
		}
		if at := slices.IndexFunc(f.items, func(i compensation.KeyItem) bool { return i.Undoes == "" && i.Loser == found.Loser }); at >= 0 {
			f.items[at].Undoes = found.Undoes
		}
	}
}

// charges returns first what stands, and then the others.
func (f facts) charges() (standing []charge) {
	others, results := f.owed()
	for _, r := range results {
		if r.ShownIn != nil && !has(standing, r.Effect) {
			standing = append(standing, r.charge("stands", r.Status == http.StatusAccepted))
		}
	}
	// The items outlast the key.
	for _, item := range f.items {
		switch {
		case len(standing) > 0 || has(others, item.Leaves):
		case item.Leaves != "":
			standing = []charge{{effect: item.Leaves, name: item.Leaves, fate: "stands", sure: true}}
		case len(results) == 0 && item.Kind != "in_doubt":
			standing = []charge{{name: "another run", fate: "stands"}}
		}
	}
	for i, c := range standing {
		if state := f.ended[c.effect]; state != "" {
			standing[i].fate, standing[i].sure = listedAs(state), state == crdt.EffectUndone
		} else if len(standing) > 1 {
			standing[i].fate, standing[i].open = "stands until the regions have merged", true
		}
	}
	for _, r := range results {
		switch {
		case r.ShownIn != nil || !r.succeeded() || has(standing, r.Effect) || has(others, r.Effect):
		case r.Deleted || !r.ExpiresAt.IsZero() && r.ExpiresAt.Before(time.Now()):
			others = append(others, r.charge("is from a use of the key that has ended", false))
		default:
			others = append(others, r.charge("has no compensation that could be read", true))
		}
	}
	return append(standing, others...)
}

// progress orders the states by how near an item is to having undone its effect.
var progress = []compensation.State{compensation.Done, compensation.Queued, compensation.Dead, compensation.Held, compensation.Dismissed}

// owed returns the charges that have an item, and the other results. An effect may have its run's item and one
// of its own. The one that has come further speaks for it.
func (f facts) owed() (charges []charge, rest []Result) {
	rest = slices.DeleteFunc(slices.Clone(f.results), func(r Result) bool { return r.State != "completed" })
	rank := func(i compensation.KeyItem) int {
		if i.Overturned {
			return -1
		}
		return slices.Index(progress, i.State)
	}
	for _, item := range slices.SortedStableFunc(slices.Values(f.items), func(a, b compensation.KeyItem) int { return rank(a) - rank(b) }) {
		c := charge{effect: item.Undoes, name: nameOf(item.Undoes, item.Loser), sure: item.Listed != "" || item.Reason == "plain"}
		c.fate, c.open = fateOf(item)
		if at := slices.IndexFunc(charges, func(twin charge) bool { return twin.is(c.effect) }); at >= 0 {
			charges[at].sure, charges[at].open = charges[at].sure || c.sure, charges[at].open || c.open
			continue
		}
		if at := slices.IndexFunc(rest, func(r Result) bool { return r.lost(item) }); at >= 0 {
			c.name, c.sure = rest[at].name(), c.sure || rest[at].succeeded() && item.Undoes != ""
			rest = slices.Delete(rest, at, at+1)
		}
		charges = append(charges, c)
	}
	return charges, rest
}

// unfinished returns the runs that a table shows as pending, and that no item is about.
func (f facts) unfinished() (charges []charge) {
	for _, r := range f.results {
		doubts := func(i compensation.KeyItem) bool {
			return i.Kind == "in_doubt" && i.Loser == r.Origin && !i.CreatedAt.Before(r.StartedAt)
		}
		if r.State == "pending" && r.ShownIn != nil && !slices.ContainsFunc(slices.Concat(f.items, f.closed), doubts) {
			charges = append(charges, r.charge("has not finished", true))
		}
	}
	return charges
}

func (c charge) is(effect string) bool { return effect != "" && c.effect == effect }

func has(charges []charge, effect string) bool {
	return slices.ContainsFunc(charges, func(c charge) bool { return c.is(effect) })
}

func listedAs(state crdt.EffectState) string {
	return "is listed as " + string(state) + " by the provider"
}

// lost reports whether an item is about this result.
func (r Result) lost(item compensation.KeyItem) bool {
	if item.Undoes != "" {
		return r.Effect == item.Undoes
	}
	return r.Effect == "" && r.Origin == item.Loser && item.Kind != "in_doubt" && !slices.Contains(r.ShownIn, item.Loser)
}

func (r Result) charge(fate string, open bool) charge {
	return charge{r.Effect, r.name(), fate, r.succeeded() && r.Effect != "", open}
}

func (r Result) name() string {
	if r.Status >= http.StatusBadRequest || r.Status == http.StatusAccepted {
		return fmt.Sprintf("%s (answered %d)", nameOf(r.Effect, r.Origin), r.Status)
	}
	return nameOf(r.Effect, r.Origin)
}

func nameOf(effect, region string) string { return cmp.Or(effect, "the run") + " in " + region }

func fateOf(item compensation.KeyItem) (fate string, open bool) {
	when := instant(item.StateSince)
	switch {
	case item.Overturned:
		return "was sent to be undone, perhaps in error", true
	case item.State == compensation.Done && item.Undoes != "":
		return strings.TrimSuffix("was undone at "+when+" by "+item.UndoID, " by "), false
	case item.Listed == "undone":
		return listedAs(crdt.EffectUndone), item.State != compensation.Dismissed
	case item.State == compensation.Done:
		return "was sent to be undone at " + when, false
	case item.State == compensation.Dismissed:
		return fmt.Sprintf("was not undone by idemesh, as %s dismissed that at %s", cmp.Or(item.DecidedBy, "a merge"), when), false
	case item.State == compensation.Dead:
		return "is not undone, as its delivery has failed", true
	case item.State == compensation.Queued:
		return "is queued to be undone", true
	}
	return "waits for a decision", true
}
