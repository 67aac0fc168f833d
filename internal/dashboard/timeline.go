package dashboard

import (
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/request/keyhistory"
)

// event is a point on a key's time line.
type event struct {
	At time.Time `json:"at"`
	// Region is where it happened.
	Region string `json:"region"`
	// What is granted, started, ended or deleted for an execution, and owed, decided or moved for an item.
	What      string                `json:"what"`
	Execution *keyhistory.Execution `json:"execution,omitempty"`
	// Regions gave the grant, or show the execution in their table.
	Regions  []string                 `json:"regions,omitempty"`
	Item     *compensation.KeyItem    `json:"item,omitempty"`
	Decision *compensation.AuditEntry `json:"decision,omitempty"`
}

// timeLine merges what the regions hold, oldest first. An execution or a grant
// that several hold appears once, as the newest version that any has.
func timeLine(regions []*keyhistory.Region) []event {
	events := append(append([]event{}, grantEvents(regions)...), executionEvents(regions)...)
	for _, region := range regions {
		for _, item := range region.Items {
			events = append(events, event{At: item.CreatedAt, Region: region.Name, What: "owed", Item: &item})
			for _, decision := range item.Decisions {
				events = append(events, event{At: decision.At, Region: region.Name, What: "decided", Item: &item, Decision: &decision})
			}
			// An item gets both times when it is made, a moment apart.
			moved := item.State != compensation.Queued && item.State != compensation.Held || item.StateSince.Sub(item.CreatedAt) > time.Second
			if moved && !slices.ContainsFunc(item.Decisions, func(d compensation.AuditEntry) bool { return d.To == item.State && d.From != d.To }) {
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
	for _, result := range keyhistory.Results(regions) {
		e := result.Execution
		start := event{At: e.StartedAt, Region: e.Origin, What: "started", Execution: &e, Regions: result.ShownIn}
		if !slices.ContainsFunc(events, func(other event) bool { return other.What == "started" && e.SameRun(*other.Execution) }) {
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
