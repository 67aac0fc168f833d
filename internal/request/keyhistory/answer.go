package keyhistory

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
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

func answerFor(regions []*Region) Answer {
	var read, unread []string
	var holder string
	for _, region := range regions {
		if region.Error != "" {
			unread = append(unread, region.Name)
		} else {
			read = append(read, region.Name)
		}
		for _, grant := range region.Grants {
			holder = grant.Holder
		}
	}
	f := gather(regions)
	a := Answer{Text: "Nothing is known of this key in " + strings.Join(read, ", ") + ". It has not run there, or it has expired.", Settled: true}
	switch charges := f.charges(); {
	case len(charges) > 0:
		a = sumUp(append(charges, f.unfinished()...))
	case len(f.results) > 0:
		a = lastRun(f.results)
	case holder != "":
		a = Answer{Text: "No row of this key is known, but " + holder + " was granted it, so it may have run."}
	}
	if len(unread) > 0 {
		a.Text, a.Settled = a.Text+" This lacks what is in "+strings.Join(unread, ", ")+".", false
	}
	return a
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
	text := fmt.Sprintf("No success is stored: the last run began in %s at %s, and ", r.Origin, instant(r.StartedAt))
	switch {
	case r.Doubt != "":
		return Answer{Text: text + "may have charged."}
	case r.Status >= http.StatusInternalServerError:
		return Answer{fmt.Sprintf("%sfailed with %d, perhaps after it had charged.", text, r.Status), true}
	case r.State == "failed" || r.Status >= http.StatusBadRequest:
		return Answer{text + "failed.", true}
	case r.Deleted:
		return Answer{text + "its row was deleted.", true}
	}
	return Answer{Text: text + "has not finished."}
}

func instant(t time.Time) string { return t.UTC().Format(time.RFC3339) }
