package crdt_test

import (
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/idemesh/idemesh/crdt"
	model "github.com/idemesh/idemesh/internal/sandbox/triggermodel"
)

// Stamps are drawn from so few values that every order and tie among them comes up.
func TestStepThatFitsIsAllThatMergeDoes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	rarely := func() bool { return random.IntN(12) == 0 }
	version := func() crdt.Version {
		v := crdt.Version{
			Origin: "b", Born: 10, Editor: string("abbbc"[random.IntN(5)]), Expiry: 15 + random.Int64N(30), Floor: random.Int64N(12),
			State:   []crdt.State{crdt.Pending, crdt.Pending, crdt.Failed, crdt.Completed}[random.IntN(4)],
			Deleted: rarely(), Adopted: rarely(), TakenOver: rarely(), Relocked: rarely(), Format2: !rarely(),
			Row: crdt.Row{Columns: []string{"effect"}, Values: [][]byte{{byte(random.IntN(3))}}},
		}
		if rarely() {
			v.Origin, v.Born = string("abc"[random.IntN(3)]), 10+random.Int64N(2)
		}
		v.Stamp = v.Born + random.Int64N(3)
		v.Edit = v.Stamp + random.Int64N(3)
		return v
	}
	rules := crdt.Rules{Region: "a", Lease: model.Lease, Read: func(row crdt.Row) crdt.Outcome {
		return crdt.Outcome{Effect: string(row.Values[0]), Status: []int{201, 202, 500}[row.Values[0][0]]}
	}}
	fitted := map[bool]int{}
	for range 200_000 {
		in := crdt.Input{From: "b", Now: 20, Horizon: random.Int64N(21)}
		if random.IntN(2) == 0 {
			in.Shown = new(version())
		}
		if rarely() {
			in.Hidden = append(in.Hidden, version())
		}
		for range random.IntN(4) {
			in.Incoming = append(in.Incoming, version())
		}
		step, ok := rules.Uncontested(in.Incoming)
		if !ok || !step.Fits(in) {
			continue
		}
		fitted[step.Starts]++
		if got, want := rules.Merge(in), (crdt.Result{Shown: step.Version, LastExpiry: step.Expiry}); !reflect.DeepEqual(got, want) {
			t.Fatalf("of %+v beside %+v, the merge gives %+v", in, in.Shown, got)
		}
	}
	if fitted[true] < 500 || fitted[false] < 500 {
		t.Errorf("too few starts or edits fitted: %v", fitted)
	}
}
