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

func TestALaterDeletionDoesNotHideThatAKeyWasFreedBeforeItsNextRun(t *testing.T) {
	rules := crdt.Rules{Region: "a", Read: func(row crdt.Row) crdt.Outcome { return crdt.Outcome{Effect: string(row.Values[0])} }}
	result := func(origin string, at int64) crdt.Version {
		row := crdt.Row{Columns: []string{"charge"}, Values: [][]byte{[]byte(origin)}}
		return crdt.Version{Origin: origin, Born: at, Stamp: at, Edit: at, Editor: origin, Expiry: 99, State: crdt.Completed, Format2: true, Row: row}
	}
	deletion := func(editor string, at int64) crdt.Version {
		v := result("a", 10)
		v.Deleted, v.Editor, v.Edit = true, editor, at
		return v
	}
	in := crdt.Input{Incoming: []crdt.Version{deletion("a", 20), deletion("c", 40)}, Now: 50}
	for _, v := range rules.Merge(in).Hidden {
		in.Hidden = append(in.Hidden, *v)
	}
	in.Incoming = []crdt.Version{result("b", 30)}
	if owed := rules.Merge(in).Owed; len(owed) != 1 || owed[0].Reason != crdt.LoserEndedFirst {
		t.Errorf("a owes %+v", owed)
	}
}
