package crdt_test

import (
	"testing"

	"github.com/idemesh/idemesh/crdt"
)

func TestRowThatStartsExpiredIsLeftForTheApplicationToPurge(t *testing.T) {
	purged := crdt.Version{Origin: "a", Born: 10, Stamp: 10, Edit: 20, Editor: "a", Expiry: 20, State: crdt.Completed, Format2: true}
	row := crdt.Version{Origin: "a", Born: 30, Stamp: 30, Edit: 30, Editor: "a", Expiry: 1, Floor: 20, State: crdt.Completed, Format2: true}
	rules := crdt.Rules{Region: "a", Read: func(crdt.Row) crdt.Outcome { return crdt.Outcome{} }}
	if shown := rules.Merge(crdt.Input{Shown: &row, Hidden: []crdt.Version{purged}, Now: 40}).Shown; shown != &row {
		t.Errorf("the table shows %+v", shown)
	}
}

func TestCopyThatLostItsMarksInFormat1GivesWayToTheOriginal(t *testing.T) {
	original := crdt.Version{Origin: "a", Born: 10, Stamp: 20, Edit: 20, Editor: "a", Expiry: 99, State: crdt.Completed, Format2: true}
	copied := original
	copied.Format2 = false
	rules := crdt.Rules{Region: "b", Read: func(crdt.Row) crdt.Outcome { return crdt.Outcome{} }}
	if shown := rules.Merge(crdt.Input{Shown: &copied, Incoming: []crdt.Version{original}, Now: 40}).Shown; !shown.Format2 {
		t.Errorf("the table shows %+v, which the regions would rank differently", shown)
	}
}
