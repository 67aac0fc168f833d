// Package override keeps the operators' failover overrides: a set of events
// that only grows, so that regions agree whatever order they hear them in.
package override

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// Event sets or clears the override of one region.
type Event struct {
	ID   string `json:"id"`
	From string `json:"from"`
	// To is empty in an event that clears.
	To     string `json:"to,omitempty"`
	Reason string `json:"reason"`
	Author string `json:"author"`
	// SetIn is the region where the author acted.
	SetIn string `json:"set_in"`
	// SetAt is later than that of every event its region knew, whatever the clocks say.
	SetAt     time.Time `json:"set_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	// Expired marks the entry that the audit trail shows for an expiry. No region stores it.
	Expired bool `json:"expired,omitempty"`
}

// String describes an event that sets an override.
func (e Event) String() string {
	return fmt.Sprintf("%s has drained %s to %s since %s (%s)", e.Author, e.From, e.To, e.SetAt.Format(time.RFC3339), e.Reason)
}

// withExpiries adds to events, which are newest first, an entry for each override that has run out while it stood.
func withExpiries(events []Event, now time.Time) []Event {
	all, next := slices.Clone(events), map[string]time.Time{}
	for _, e := range events {
		if !e.ExpiresAt.IsZero() && !e.ExpiresAt.After(now) && (next[e.From].IsZero() || e.ExpiresAt.Before(next[e.From])) {
			all = append(all, Event{ID: e.ID + "-expired", From: e.From, Reason: "its time ran out", Author: e.Author, SetIn: e.SetIn, SetAt: e.ExpiresAt, Expired: true})
		}
		next[e.From] = e.SetAt
	}
	slices.SortFunc(all, newestFirst)
	return all
}

func newestFirst(a, b Event) int { return cmp.Or(b.SetAt.Compare(a.SetAt), cmp.Compare(b.ID, a.ID)) }

// Listing holds overrides, newest first. One is suspended while it would close
// a loop of newer ones, as two sides of a partition can set.
type Listing struct {
	InForce   []Event `json:"overrides"`
	Suspended []Event `json:"suspended"`
}

// Of returns a region's override, in force or suspended, or the zero Event.
func (l Listing) Of(region string) Event {
	for _, e := range slices.Concat(l.InForce, l.Suspended) {
		if e.From == region {
			return e
		}
	}
	return Event{}
}

// State is the overrides that stand at one moment. It is never changed.
type State struct {
	Listing
	// Targets maps each drained region to the end of its chain of overrides.
	Targets map[string]string

	// until is the first expiry, if there is one.
	until time.Time
}

// resolve reduces events, in any order, to the overrides that stand at now.
// The view idemesh.overrides does the same in SQL.
func resolve(events []Event, now time.Time) *State {
	state := &State{Listing: Listing{InForce: []Event{}, Suspended: []Event{}}, Targets: map[string]string{}}
	decided := map[string]bool{}
	for _, e := range slices.SortedFunc(slices.Values(events), newestFirst) {
		superseded := decided[e.From]
		decided[e.From] = true
		expires := !e.ExpiresAt.IsZero()
		if superseded || e.To == "" || expires && !now.Before(e.ExpiresAt) {
			continue
		}
		if expires && (state.until.IsZero() || e.ExpiresAt.Before(state.until)) {
			state.until = e.ExpiresAt
		}
		end := cmp.Or(state.Targets[e.To], e.To)
		if end == e.From {
			state.Suspended = append(state.Suspended, e)
			continue
		}
		state.InForce = append(state.InForce, e)
		state.Targets[e.From] = end
		for from, target := range state.Targets {
			if target == e.From {
				state.Targets[from] = end
			}
		}
	}
	return state
}

// recentEvents is how much of the audit trail regions pass to each other.
const recentEvents = 50

// trim keeps, newest first, the recent events and each region's last one.
func trim(events []Event) []Event {
	slices.SortFunc(events, newestFirst)
	var kept []Event
	seen := map[string]bool{}
	for _, e := range events {
		if len(kept) < recentEvents || !seen[e.From] {
			kept = append(kept, e)
		}
		seen[e.From] = true
	}
	return kept
}
