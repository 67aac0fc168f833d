package dashboard

import (
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
	keyhistory "github.com/idemesh/idemesh/internal/request/keyhistory"
)

// event is a point on a key's time line.
type event struct {
	At time.Time `json:"at"`
	// Region is where it happened.
	Region string `json:"region"`
	// What is granted, started, ended or deleted for an execution, and owed or moved for an item.
	What      string                `json:"what"`
	Execution *keyhistory.Execution `json:"execution,omitempty"`
	// Regions gave the grant, or show the execution in their table.
	Regions []string              `json:"regions,omitempty"`
	Item    *compensation.KeyItem `json:"item,omitempty"`
}

// timeLine merges what the regions hold, oldest first. An execution or a grant
// that several hold appears once, as the newest version that any has.
func timeLine(regions []*keyhistory.Region) []event {
	events := append(append([]event{}, grantEvents(regions)...), executionEvents(regions)...)
	for _, region := range regions {
		for _, item := range region.Items {
			events = append(events, event{At: item.CreatedAt, Region: region.Name, What: "owed", Item: &item})
			// An item gets both times when it is made, a moment apart.
			if item.State != compensation.Queued && item.State != compensation.Held || item.StateSince.Sub(item.CreatedAt) > time.Second {
				events = append(events, event{At: item.StateSince, Region: region.Name, What: "moved", Item: &item})
			}
		}
	}
	slices.SortStableFunc(events, func(a, b event) int { return a.At.Compare(b.At) })
	return events
}

func grantEvents(regions []*keyhistory.Region) (events []event) {
	index := map[string]int{}
	for _, region := range regions {
		for _, grant := range region.Grants {
			if _, seen := index[grant.Execution]; !seen {
				index[grant.Execution] = len(events)
				events = append(events, event{At: grant.StartedAt, Region: grant.Holder, What: "granted"})
			}
			e := &events[index[grant.Execution]]
			e.Regions = append(e.Regions, region.Name)
		}
	}
	return events
}

func executionEvents(regions []*keyhistory.Region) (events []event) {
	var newest []keyhistory.Execution
	for _, region := range regions {
		for _, e := range region.Executions {
			if at := slices.IndexFunc(newest, func(n keyhistory.Execution) bool { return sameResult(n, e) }); at < 0 {
				newest = append(newest, e)
			} else if e.WrittenAt.After(newest[at].WrittenAt) {
				newest[at] = e
			}
		}
	}
	for _, e := range newest {
		start := event{At: e.StartedAt, Region: e.Origin, What: "started", Execution: &e}
		for _, region := range regions {
			// A table that still has the row as pending does not show its outcome.
			if slices.ContainsFunc(region.Executions, func(held keyhistory.Execution) bool {
				return held.Shown && sameResult(held, e) && held.State == e.State
			}) {
				start.Regions = append(start.Regions, region.Name)
			}
		}
		if !slices.ContainsFunc(events, func(other event) bool { return other.What == "started" && sameRun(*other.Execution, e) }) {
			events = append(events, start)
		}
		next := start
		if e.State != "pending" {
			next.At, next.What = e.StateSince, "ended"
			events = append(events, next)
		}
		if e.Deleted {
			next.At, next.What, next.Region = e.WrittenAt, "deleted", e.WrittenBy
			events = append(events, next)
		}
	}
	return events
}

func sameRun(a, b keyhistory.Execution) bool {
	return a.Origin == b.Origin && a.StartedAt.Equal(b.StartedAt)
}

// sameResult tells apart the results of a run that completed again after a restore, or whose effect was replaced.
func sameResult(a, b keyhistory.Execution) bool {
	differ := !a.StateSince.Equal(b.StateSince) || a.Effect != "" && b.Effect != "" && a.Effect != b.Effect
	return sameRun(a, b) && (a.State != "completed" || b.State != "completed" || !differ)
}
