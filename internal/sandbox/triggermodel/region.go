// Package triggermodel is one key in several regions, in memory: the stamping
// trigger's twin in Go, around the real merge. The simulation checks the
// promises on it, and a test against Postgres holds it and the SQL together.
package triggermodel

import (
	"cmp"
	"maps"
	"slices"
	"strconv"

	"github.com/idemesh/idemesh/crdt"
)

// Flaws take safeguards out of the trigger, to show that the simulation needs them.
type Flaws struct {
	UnfrozenStamp bool
	NoFloor       bool
	// These four are how format 1 behaved.
	RankByCompletion, TakeoverByStateOnly, ReleaseEndsFailures, TrustRestoredQueue bool
}

// Content is the application's columns.
type Content struct {
	State   crdt.State
	Status  int
	Effect  string
	Expires int64
	// Lock stands for a lock time, an owner token or a counter.
	Lock int
}

var columns = []string{"effect", "expires", "lock", "state", "status"}

// StateNames are the values of the state column.
var StateNames = []string{crdt.Pending: "pending", crdt.Failed: "failed", crdt.Completed: "completed"}

func (c Content) row() crdt.Row {
	return crdt.Row{Columns: columns, Values: [][]byte{
		[]byte(c.Effect), strconv.AppendInt(nil, c.Expires, 10), strconv.AppendInt(nil, int64(c.Lock), 10),
		[]byte(StateNames[c.State]), strconv.AppendInt(nil, int64(c.Status), 10),
	}}
}

// ContentOf reads a row of the model, or of a table that has its columns.
func ContentOf(row crdt.Row) (c Content) {
	text := func(column string) string {
		value, _ := row.Get(column)
		return string(value)
	}
	c.Effect, c.State = text("effect"), crdt.State(slices.Index(StateNames, text("state")))
	c.Status, _ = strconv.Atoi(text("status"))
	c.Lock, _ = strconv.Atoi(text("lock"))
	c.Expires, _ = strconv.ParseInt(text("expires"), 10, 64)
	return c
}

// Item is a row of idemesh.compensations.
type Item struct {
	Kind   crdt.Kind
	Reason crdt.Reason
	// Effect is the loser's.
	Effect string
}

// ItemID is what an item's id derives from.
type ItemID struct {
	crdt.ID
	Second string
}

// Withdrawn is the reason of an item that is no longer owed.
const Withdrawn crdt.Reason = "withdrawn"

// Region is one region's database.
type Region struct {
	Name           string
	Clock, Horizon int64
	Shown          *crdt.Version
	Hidden         []crdt.Version
	// Format2 is set once the region writes that format.
	Format2   bool
	Items     map[ItemID]Item
	Conflicts []crdt.Conflict

	flaws     Flaws
	noEffects bool
	leaseEnds int64
	// written collects what the publications would send.
	written []crdt.Version
}

// Lease is the model's setting, on its scale of time.
const Lease = 40

// Versions returns all that the region holds.
func (r *Region) Versions() []crdt.Version {
	if r.Shown == nil {
		return slices.Clone(r.Hidden)
	}
	return append(slices.Clone(r.Hidden), *r.Shown)
}

// copyOf returns what a backup of the region would hold.
func (r *Region) copyOf() *Region {
	backup := *r
	backup.Hidden, backup.Items, backup.Conflicts = slices.Clone(r.Hidden), maps.Clone(r.Items), slices.Clone(r.Conflicts)
	return &backup
}

// merge does what package store does. With nothing incoming it is a revisit.
func (r *Region) merge(incoming []crdt.Version) {
	rules := crdt.Rules{Region: r.Name, Lease: Lease, NeedsEffect: !r.noEffects, Read: func(row crdt.Row) crdt.Outcome {
		c := ContentOf(row)
		if r.noEffects {
			c.Effect = ""
		}
		return crdt.Outcome{Status: c.Status, Effect: c.Effect, Provisional: c.Status == 202}
	}}
	result := rules.Merge(crdt.Input{Shown: r.Shown, Hidden: r.Hidden, Incoming: incoming, Now: r.Clock, Horizon: r.Horizon})
	r.leaseEnds = result.LeaseEnds
	repeat := len(incoming) > 0 && result.Shown == r.Shown && len(result.Hidden) == len(r.Hidden)
	for i := range r.Hidden {
		repeat = repeat && slices.Contains(result.Hidden, &r.Hidden[i])
	}
	if repeat {
		return
	}
	r.Conflicts = append(r.Conflicts, result.Conflicts...)
	for _, owed := range result.Owed {
		r.Items[ItemID{owed.Loser.ID(), owed.Second}] = Item{owed.Kind, owed.Reason, ContentOf(owed.Loser.Row).Effect}
	}
	for _, w := range result.Withdrawn {
		id := ItemID{w.Loser, w.Second}
		if item, found := r.Items[id]; found && cmp.Or(w.Only, item.Reason) == item.Reason {
			r.Items[id] = Item{item.Kind, Withdrawn, item.Effect}
		}
	}
	r.Shown, r.Hidden = nil, nil
	if result.Shown != nil {
		r.Shown = new(*result.Shown)
	}
	for _, v := range result.Hidden {
		r.Hidden = append(r.Hidden, *v)
	}
}
