package keyhistory

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
)

// Answer says what happened to a key.
type Answer struct {
	Text string `json:"text"`
	// Settled is set if every region was read, and nothing is running, in doubt or open.
	Settled bool `json:"settled"`
}

// Result is the newest version of one execution that any region has.
type Result struct {
	Execution
	// ShownIn are the regions whose table has it. One that still has the row as pending does not show its outcome.
	ShownIn []string
}

// Results merges what the regions hold.
func Results(regions []*Region) (results []Result) {
	for _, region := range regions {
		for _, e := range region.Executions {
			if at := slices.IndexFunc(results, func(r Result) bool { return r.sameResult(e) }); at < 0 {
				results = append(results, Result{Execution: e})
			} else if e.WrittenAt.After(results[at].WrittenAt) {
				results[at].Execution = e
			}
		}
	}
	for i, r := range results {
		for _, region := range regions {
			if slices.ContainsFunc(region.Executions, func(e Execution) bool { return e.Shown && e.State == r.State && r.sameResult(e) }) {
				results[i].ShownIn = append(results[i].ShownIn, region.Name)
			}
		}
	}
	return results
}

// SameRun reports whether two versions are of one run.
func (e Execution) SameRun(other Execution) bool {
	return e.Origin == other.Origin && e.StartedAt.Equal(other.StartedAt)
}

// sameResult tells apart the results of a run that completed again after a restore, or whose effect was replaced.
func (e Execution) sameResult(other Execution) bool {
	differ := !e.StateSince.Equal(other.StateSince) || e.Effect != "" && other.Effect != "" && e.Effect != other.Effect
	return e.SameRun(other) && (e.State != "completed" || other.State != "completed" || !differ)
}

func (e Execution) succeeded() bool {
	return e.State == "completed" && e.Status < http.StatusBadRequest && e.Status != http.StatusAccepted
}

// charge is one effect, or one run that may have had one.
type charge struct {
	name, fate string
	// sure is set if it is known to be an effect of its own, and open while its fate may change.
	sure, open bool
}

func answerFor(regions []*Region) Answer {
	// unreal are the effects that a row names, and that the provider has not confirmed.
	var read, unread, unreal []string
	var items []compensation.KeyItem
	for _, region := range regions {
		if region.Error != "" {
			unread = append(unread, region.Name)
		} else {
			read = append(read, region.Name)
		}
		for _, item := range region.Items {
			// A merge or the provider has closed the others, as nothing is owed for them.
			if item.State != compensation.Dismissed || item.Overturned || item.Listed == "undone" || item.Reason != "withdrawn" && item.DecidedBy != "provider" {
				items = append(items, item)
			} else if item.DecidedBy == "provider" && item.Undoes != item.Leaves {
				unreal = append(unreal, item.Undoes)
			}
		}
	}
	results := slices.DeleteFunc(Results(regions), func(r Result) bool {
		return r.ShownIn == nil && slices.Contains(unreal, r.Effect) && !slices.ContainsFunc(items, r.lost)
	})
	a := Answer{Text: "Nothing is known of this key in " + strings.Join(read, ", ") + ". It has not run there, or it has expired.", Settled: true}
	if charges := chargesOf(results, items); len(charges) > 0 {
		a = sumUp(charges)
	} else if len(results) > 0 {
		a = lastRun(results)
	}
	if len(unread) > 0 {
		a.Text, a.Settled = a.Text+" This lacks what is in "+strings.Join(unread, ", ")+".", false
	}
	return a
}

// chargesOf returns first what stands, and then the others.
func chargesOf(results []Result, items []compensation.KeyItem) (charges []charge) {
	var others []charge
	var standing []string
	results = slices.DeleteFunc(slices.Clone(results), func(r Result) bool { return r.State != "completed" })
	for _, item := range items {
		c := charge{name: nameOf(item.Undoes, item.Loser), sure: item.Listed != "" || item.Reason == "plain"}
		c.fate, c.open = fateOf(item)
		if at := slices.IndexFunc(results, func(r Result) bool { return r.lost(item) }); at >= 0 {
			c.name, c.sure = results[at].name(), c.sure || results[at].succeeded() && item.Undoes != ""
			results = slices.Delete(results, at, at+1)
		}
		others = append(others, c)
	}
	for _, r := range results {
		if r.ShownIn != nil && (r.Effect == "" || !slices.Contains(standing, r.Effect)) {
			charges, standing = append(charges, r.charge("stands", r.Status == http.StatusAccepted)), append(standing, r.Effect)
		}
	}
	if len(charges) > 1 {
		for i := range charges {
			charges[i].fate, charges[i].open = "stands until the regions have merged", true
		}
	}
	// The items outlast the key.
	if at := slices.IndexFunc(items, func(i compensation.KeyItem) bool { return i.Leaves != "" }); at >= 0 && len(charges) == 0 {
		charges, standing = []charge{{name: items[at].Leaves, fate: "stands", sure: true}}, []string{items[at].Leaves}
	}
	for _, r := range results {
		switch {
		case r.ShownIn != nil || !r.succeeded() || r.Effect != "" && slices.Contains(standing, r.Effect):
		case r.Deleted || !r.ExpiresAt.IsZero() && r.ExpiresAt.Before(time.Now()):
			others = append(others, r.charge("is from a use of the key that has ended", false))
		default:
			others = append(others, r.charge("has no compensation that could be read", true))
		}
	}
	return append(charges, others...)
}

// lost reports whether an item is about this result.
func (r Result) lost(item compensation.KeyItem) bool {
	if item.Undoes != "" {
		return r.Effect == item.Undoes
	}
	return r.Effect == "" && r.Origin == item.Loser && item.Kind != "in_doubt" && !slices.Contains(r.ShownIn, item.Loser)
}

func (r Result) charge(fate string, open bool) charge {
	return charge{r.name(), fate, r.succeeded() && r.Effect != "", open}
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
	case item.Listed == "undone" || item.State == compensation.Done && item.Undoes != "":
		return strings.TrimSuffix("was undone at "+when+" by "+item.UndoID, " by "), false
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

func sumUp(charges []charge) Answer {
	sure, settled := true, true
	var clauses []string
	for _, c := range charges {
		sure, settled, clauses = sure && c.sure, settled && !c.open, append(clauses, c.name+" "+c.fate)
	}
	times := cmp.Or(map[int]string{1: "once", 2: "twice"}[len(charges)], fmt.Sprint(len(charges), " times"))
	opening := "Charged " + times
	if last := len(clauses) - 1; last > 0 {
		clauses[last] = "and " + clauses[last]
	}
	switch {
	case sure:
	case len(charges) > 1:
		opening = fmt.Sprintf("Ran %s, and may have been charged %[1]s", times)
	case settled:
		opening = "Ran once"
	default:
		opening = "Ran once, with no final outcome"
	}
	return Answer{opening + ": " + strings.Join(clauses, ", ") + ".", settled}
}

// lastRun is for a key that has no result and no item.
func lastRun(results []Result) Answer {
	r := slices.MaxFunc(results, func(a, b Result) int { return a.StartedAt.Compare(b.StartedAt) })
	text := fmt.Sprintf("No result is stored: the last run began in %s at %s, and ", r.Origin, instant(r.StartedAt))
	switch {
	case r.Doubt != "":
		return Answer{Text: text + "may have charged."}
	case r.State == "failed" || r.Status >= http.StatusBadRequest:
		return Answer{text + "failed.", true}
	case r.Deleted:
		return Answer{text + "its row was deleted.", true}
	}
	return Answer{Text: text + "has not finished."}
}

func instant(t time.Time) string { return t.UTC().Format(time.RFC3339) }
