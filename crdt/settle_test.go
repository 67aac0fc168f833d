package crdt_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/crdt"
)

const (
	second      int64 = 1e6
	settleAfter       = 60 * second
)

// at keeps the times apart from whole seconds, and from zero.
func at(seconds int64) int64 { return (1000+seconds)*second + 7 }

func rulesOf(region string) *crdt.Rules {
	return &crdt.Rules{Region: region, Lease: 10 * second, Read: func(row crdt.Row) crdt.Outcome {
		effect, _ := row.Get("effect")
		hash, _ := row.Get("hash")
		code, _ := row.Get("status")
		status, _ := strconv.Atoi(string(code))
		return crdt.Outcome{Effect: string(effect), RequestHash: string(hash), Status: status, Provisional: status == 202}
	}}
}

type edit func(*crdt.Version)

// run is pending unless it names an effect.
func run(region string, start int64, effect string, edits ...edit) crdt.Version {
	v := crdt.Version{
		Origin: region, Editor: region, Born: at(start), Stamp: at(start), Edit: at(start), Expiry: at(86400), Format2: true,
		Row: crdt.Row{Columns: []string{"effect", "hash", "status"}, Values: [][]byte{[]byte(effect), nil, nil}},
	}
	if effect != "" {
		v.State, v.Stamp, v.Edit = crdt.Completed, at(start+2), at(start+2)
	}
	for _, change := range edits {
		change(&v)
	}
	return v
}

func with(column, value string) edit {
	return func(v *crdt.Version) { v.Row = v.Row.Set(column, []byte(value)) }
}

func deletedAt(seconds int64) edit {
	return func(v *crdt.Version) { v.Deleted, v.Edit = true, at(seconds) }
}

func endedAt(seconds int64) edit {
	return func(v *crdt.Version) { v.Stamp, v.Edit = at(seconds), at(seconds) }
}

func unseen(v *crdt.Version)    { v.Unseen = true }
func mayReuse(v *crdt.Version)  { v.Unseen, v.MayReuse = true, true }
func relocked(v *crdt.Version)  { v.Relocked = true }
func takenOver(v *crdt.Version) { v.TakenOver = true }

func foundInTable(v *crdt.Version) { v.Unseen, v.Start, v.Born = true, v.Born, v.Stamp }

func paid(id string, created int64) crdt.Effect {
	return crdt.Effect{ID: id, State: crdt.EffectSucceeded, Created: at(created), Amount: new(int64(500)), Currency: "usd"}
}

func in(state crdt.EffectState, e crdt.Effect) crdt.Effect {
	e.State = state
	return e
}

func record(effect, owner string, undo bool, seconds int64) crdt.Version {
	return crdt.Finding{Effect: crdt.Effect{ID: effect}, Owner: owner}.Record(owner, undo, at(seconds), crdt.Row{})
}

func describe(s crdt.Settlement) string {
	var words []string
	for _, f := range s.Findings {
		words = append(words, fmt.Sprintf("%s %s in %s", f.Effect.ID, f.Reason, f.Owner))
	}
	return string(s.Wait) + strings.Join(words, ", ")
}

func TestAKeyIsSettledByItsEffects(t *testing.T) {
	type (
		runs    = []crdt.Version
		effects = []crdt.Effect
	)
	first, retry := run("a", 0, "x"), run("b", 5, "y")
	x, y := paid("x", 1), paid("y", 6)
	larger := x
	larger.Amount = new(int64(9000))
	for _, c := range []struct {
		name    string
		runs    runs
		effects effects
		change  func(*crdt.Inquiry)
		want    string
	}{
		{"two results", runs{first, retry}, effects{x, y}, nil, "x proven in a"},
		{"three results", runs{first, retry, run("c", 9, "z")}, effects{x, y, paid("z", 10)}, nil, "x proven in a, y proven in b"},
		{"one effect for both", runs{run("a", 0, "y"), retry}, effects{y}, nil, ""},
		{"a crash after the charge", runs{run("a", 0, ""), retry}, effects{x, y}, nil, "x proven in a"},
		{"a crash before it", runs{run("a", 0, ""), retry}, effects{y}, nil, ""},
		{"a retry that crashed", runs{run("b", 0, "x"), run("a", 5, "")}, effects{x, y}, nil, "y proven in a"},
		{"a retry whose answer a restore may have lost", runs{run("b", 0, "x"), run("a", 5, "")}, effects{x, y}, func(q *crdt.Inquiry) { q.LostUntil = at(9) }, "y order_unknown in a"},
		{"a run that may still act", runs{run("a", 0, ""), retry}, effects{y}, func(q *crdt.Inquiry) { q.Heard = at(59) }, "run"},
		{"an effect whose row may be on its way", runs{retry}, effects{x, y}, func(q *crdt.Inquiry) { q.Heard = at(59) }, "run"},
		{"a pending effect", runs{first, retry}, effects{x, in(crdt.EffectPending, y)}, nil, "effect"},
		{"a search that lags", runs{first, retry}, effects{x}, nil, "listing"},
		{"the loser failed", runs{first, retry}, effects{in(crdt.EffectFailed, x), y}, nil, ""},
		{"the winner failed", runs{first, retry}, effects{x, in(crdt.EffectFailed, y)}, nil, "x not_told in a"},
		{"the winner was undone", runs{first, retry}, effects{x, in(crdt.EffectUndone, y)}, nil, "x not_told in a"},
		{"the winner says declined", runs{first, run("b", 5, "y", with("status", "402"))}, effects{x, y}, nil, "x not_told in a"},
		{"two 202s that both went through", runs{run("a", 0, "x", with("status", "202")), run("b", 5, "y", with("status", "202"))}, effects{x, y}, nil, "x proven in a"},
		{"other amounts", runs{first, retry}, effects{larger, y}, nil, "x different_amount in a"},
		{"other requests", runs{run("a", 0, "", with("hash", "other")), retry}, effects{x, y}, nil, "x different_request in a"},
		{"an unknown order", runs{first, run("b", 5, "y", func(v *crdt.Version) { v.Unordered = true })}, effects{x, y}, nil, "x order_unknown in a"},
		{"a retry whose late answer is evidence", runs{run("b", 0, "x"), run("a", 5, "")}, effects{x, y}, func(q *crdt.Inquiry) { q.Late = []string{"y"} }, "y loser_answered in a"},
		{"a first try whose late answer is evidence", runs{run("a", 0, ""), retry}, effects{x, y}, func(q *crdt.Inquiry) { q.Late = []string{"x"} }, "x proven in a"},
		{"a late answer after a late delete", runs{run("a", 0, ""), retry}, effects{x, y}, func(q *crdt.Inquiry) { q.Late = []string{"", "x"} }, "x loser_answered in a"},
		{"an unseen loser that charged before the retry, and ended after it", runs{run("a", 0, "x", unseen, endedAt(9)), retry}, effects{x, y}, nil, "x proven in a"},
		{"an unseen loser that may have started last", runs{run("a", 0, "x", unseen, endedAt(9)), retry}, effects{paid("x", 7), y}, nil, "x unseen_write in a"},
		{"an unseen loser that a retry may have retaken", runs{run("a", 0, "x", unseen, endedAt(9), relocked), retry}, effects{x, y}, nil, "x relocked in a"},
		{"an unseen winner that charged before the loser ended", runs{run("a", 0, "x", endedAt(9)), run("b", 5, "y", mayReuse)}, effects{x, y}, nil, "x proven in a"},
		{"an unseen winner that may be a second use", runs{run("a", 0, "x", endedAt(9)), run("b", 5, "y", mayReuse, endedAt(12))}, effects{x, paid("y", 11)}, nil, "x unseen_write in a"},
		{"an unseen loser that ended before the retry", runs{run("a", 0, "x", unseen), retry}, effects{x, y}, nil, "x proven in a"},
		{"an unseen winner whose region never had the loser", runs{first, run("b", 5, "y", unseen)}, effects{x, y}, nil, "x proven in a"},
		{"the same, after a use that left no row", runs{first, run("b", 5, "y", foundInTable)}, effects{x, paid("w", 3), y}, nil, "x unseen_write in a, w unseen_write in b"},
		{"a use that left no row, behind an unseen loser", runs{run("a", 0, "x", foundInTable), retry}, effects{paid("w", -3), x, y}, nil, "w unseen_write in b, x proven in a"},
		{"an unseen winner whose row was made after its charge", runs{first, run("b", 5, "y", foundInTable)}, effects{x, paid("y", 4)}, nil, "x order_unknown in a"},
		{"a crash, and a retry whose claim was seen", runs{run("a", 0, ""), run("b", 5, "y", unseen)}, effects{x, y}, nil, "x proven in a"},
		{"a takeover of the first try", runs{run("a", 0, "x"), run("b", 5, "y", takenOver)}, effects{x, y}, nil, "x proven in a"},
		{"a job that finished the first try after a retry was answered", runs{first, retry, run("c", 9, "x", takenOver)}, effects{x, y}, nil, "y order_unknown in b"},
		{"a retry that retook its region's row", runs{run("a", 0, "y", relocked, endedAt(7))}, effects{x, y}, nil, "x proven in a"},
		{"a retry that lost its row, beside a handler that renews its lock", runs{run("a", 0, "x", relocked, endedAt(9))}, effects{x, y}, nil, "y order_unknown in a"},
		{"a replayed loser", runs{first, retry, crdt.NewReplay(first.ID(), "a", at(8), crdt.Row{})}, effects{x, y}, nil, "x loser_answered in a"},
		{"a deleted winner", runs{first, run("b", 5, "y", deletedAt(20))}, effects{x, y}, nil, "x proven in a"},
		{"a second use", runs{run("a", 0, "x", deletedAt(3)), run("b", 5, "y", func(v *crdt.Version) { v.Floor = at(3) })}, effects{x, y}, nil, ""},
		{"a second use that crashed, between two deletions of the first", runs{run("a", 0, "x", deletedAt(3)), run("a", 0, "x", deletedAt(40)), run("a", 5, "")}, effects{x, y}, nil, "y other_use in a"},
		{"a lost row, and a retry", runs{retry}, effects{x, y}, nil, "x proven in b"},
		{"the same, or a first use that ended with no record", runs{retry}, effects{x, y}, func(q *crdt.Inquiry) { q.Blind = at(3) }, "x unseen_write in b"},
		{"a retry that lost its row", runs{first}, effects{x, y}, nil, "y order_unknown in a"},
		{"a lost row in the second in which the retry began", runs{retry},
			effects{{ID: "x", State: crdt.EffectSucceeded, Created: at(5) / second * second, Amount: x.Amount, Currency: "usd"}, y}, nil, "x order_unknown in b"},
		{"a row that may only have been purged", runs{retry}, effects{x, y}, func(q *crdt.Inquiry) { q.Forgotten = at(2) }, ""},
		{"an effect from long before", runs{retry}, effects{paid("x", -900), y}, nil, "x other_use in a"},
		{"an effect from before the question", runs{retry}, effects{paid("x", -900), y}, func(q *crdt.Inquiry) { q.From = at(-60) }, ""},
		{"no row at all", nil, effects{x}, nil, "x not_told in a"},
		{"only a crashed run", runs{run("c", 0, "")}, effects{x}, nil, "x not_told in c"},
		{"two effects, and one crashed run", runs{run("a", 0, ""), retry}, effects{x, y, paid("z", 9)}, nil, "x proven in a, z order_unknown in a"},
		{"the same, once the first is undone", runs{run("a", 0, ""), retry}, effects{in(crdt.EffectUndone, x), y, paid("z", 9)}, nil, "z order_unknown in a"},
		{"a key that may have been freed unseen", runs{run("a", 0, ""), run("b", 5, "y", foundInTable)}, effects{x, y}, nil, "x unseen_write in a"},
		{"a second use, in whole seconds", runs{run("b", 0, "x", func(v *crdt.Version) { v.Deleted, v.Edit = true, at(5)-1 }), run("a", 5, "")},
			effects{x, {ID: "y", State: crdt.EffectSucceeded, Created: at(5) - 7, Amount: x.Amount, Currency: "usd"}}, nil, "y other_use in a"},
		{"an owner that is recorded", runs{first, retry, record("x", "c", false, 70), record("x", "b", false, 80)}, effects{x, y}, nil, "x proven in c"},
		{"an owner that has left", runs{first, retry, record("x", "gone", false, 70)}, effects{x, y}, nil, "x proven in a"},
		{"a late winner that is being undone", runs{first, retry, record("y", "b", true, 70)}, effects{x, y}, nil, "y proven in b"},
		{"one intent for each", runs{first, retry, record("x", "a", true, 70), record("y", "b", true, 70)}, effects{x, y}, nil, "x not_told in a, y not_told in b"},
	} {
		q := crdt.Inquiry{Versions: c.runs, Effects: c.effects, Heard: at(1000), SettleAfter: settleAfter, Regions: []string{"a", "b", "c"}}
		if c.change != nil {
			c.change(&q)
		}
		for range 2 {
			if got := describe(rulesOf("a").Settle(q)); got != c.want {
				t.Errorf("%s: got %q, want %q", c.name, got, c.want)
			}
			slices.Reverse(q.Versions)
		}
	}
}

func TestAnEffectThatIsBeingUndoneIsNotShown(t *testing.T) {
	first := run("a", 0, "x")
	got := rulesOf("a").Merge(crdt.Input{Shown: &first, Incoming: []crdt.Version{run("b", 5, "y"), record("y", "b", true, 70)}, Now: at(80)})
	if got.Shown != &first || len(got.Owed) > 0 || len(got.Hidden) != 2 {
		t.Errorf("the table shows %+v, with %d hidden and %d owed", got.Shown, len(got.Hidden), len(got.Owed))
	}
}

func TestAFindingKeepsItsKeyUntilItExpires(t *testing.T) {
	found := record("x", "a", false, 70)
	versions := []crdt.Version{run("a", 0, "x"), run("b", 5, "y"), found}
	for horizon, want := range map[int64]int{at(90000): 3, found.Expiry + 1: 0} {
		if got := rulesOf("a").Merge(crdt.Input{Hidden: versions, Now: horizon, Horizon: horizon}); len(got.Hidden) != want {
			t.Errorf("at %d the key has %d versions, want %d", horizon, len(got.Hidden), want)
		}
	}
}

func TestAFindingDoesNotKeepAKeyThatIsUsedEveryDay(t *testing.T) {
	const day = 86400
	versions := []crdt.Version{run("a", 0, "x"), run("b", 5, "y"), record("x", "a", true, 70)}
	var got crdt.Result
	for now := int64(day + 60); now < 30*day; now += day + 60 {
		versions = append(versions, run("a", now, fmt.Sprint(now), func(v *crdt.Version) { v.Expiry = at(now + day) }))
		got = rulesOf("a").Merge(crdt.Input{Hidden: versions, Now: at(now + 9), Horizon: at(now)})
		versions = []crdt.Version{*got.Shown}
		for _, v := range got.Hidden {
			versions = append(versions, *v)
		}
	}
	if len(got.Hidden) > 0 {
		t.Errorf("after a month the key has %d hidden versions", len(got.Hidden))
	}
}
