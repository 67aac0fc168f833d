package merge

import (
	"testing"

	"github.com/idemesh/idemesh/crdt"
)

func TestRivalIsUnknownUntilItsResultIsSeen(t *testing.T) {
	run := func(origin string, born, expiry int64, state crdt.State) crdt.Version {
		return crdt.Version{Origin: origin, Editor: origin, Born: born, Stamp: born, Edit: born, Expiry: expiry, State: state, Format2: true}
	}
	rules := crdt.Rules{Region: "a", Read: func(crdt.Row) crdt.Outcome { return crdt.Outcome{Status: 201} }}
	for name, c := range map[string]struct {
		other   crdt.Version
		unknown bool
	}{
		"a rival that is still pending": {run("b", 20, 100, crdt.Pending), true},
		"the key's next use":            {run("b", 150, 250, crdt.Completed), true},
		"a result that it beats":        {run("b", 5, 100, crdt.Completed), false},
	} {
		own := run("a", 10, 100, crdt.Completed)
		got := rules.Merge(crdt.Input{Now: 200, Shown: &own, Hidden: []crdt.Version{c.other}})
		if len(got.Withdrawn) != 1 || rivalUnknown(got.Withdrawn[0], got.Conflicts) != c.unknown {
			t.Errorf("beside %s, want one withdrawal whose rival is unknown: %v, got %+v", name, c.unknown, got)
		}
	}
}
