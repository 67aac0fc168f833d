package merge

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

const second = 1_000_000

func newPlan() *plan {
	table := &keytable.Table{SQLName: "runs", Mapping: keytable.Mapping{Key: []string{"token"}}, Columns: []keytable.Column{{Name: "token", Type: "text"}}}
	return &plan{shape: newShape(table, keytable.Identity{Region: "a"}), now: 100 * second}
}

func version(origin string, edit int64) *crdt.Version {
	return &crdt.Version{Origin: origin, Born: 1, Edit: edit, Row: crdt.Row{Columns: []string{"token"}, Values: [][]byte{[]byte("k")}}}
}

// writes names each statement by its verb and table.
func writes(p *plan) string {
	var names []string
	for _, s := range p.statements() {
		words := slices.DeleteFunc(strings.Fields(strings.TrimPrefix(s.sql, p.tag)), func(w string) bool { return w == "INTO" || w == "FROM" })
		if words[0] != "SELECT" {
			names = append(names, words[0]+" "+strings.TrimPrefix(words[1], "idemesh."))
		}
	}
	return strings.Join(names, ", ")
}

func TestPlanWritesOnlyWhatDiffers(t *testing.T) {
	ours, edited, theirs := version("a", 1), version("a", 2), version("b", 1)
	contested := &stored{shown: theirs, hidden: []crdt.Version{*ours}, hiddenIDs: []int64{7}, revisits: []int64{9}}
	kept := []*crdt.Version{&contested.hidden[0]}
	for name, c := range map[string]struct {
		held       *stored
		result     crdt.Result
		revisiting bool
		want       string
	}{
		"a new key":                  {&stored{}, crdt.Result{Shown: theirs}, false, "INSERT runs"},
		"a repeat":                   {contested, crdt.Result{Shown: theirs, Hidden: kept}, false, ""},
		"an edit":                    {&stored{shown: ours}, crdt.Result{Shown: edited}, false, "UPDATE runs"},
		"a value for a new column":   {&stored{shown: ours, outdated: true}, crdt.Result{Shown: ours}, false, "UPDATE runs"},
		"a lost race":                {&stored{shown: ours}, crdt.Result{Shown: theirs, Hidden: []*crdt.Version{ours}}, false, "UPDATE runs, INSERT executions, INSERT revisits"},
		"a deletion":                 {&stored{shown: ours}, crdt.Result{Hidden: []*crdt.Version{edited}}, false, "DELETE runs, INSERT executions, INSERT revisits"},
		"a revisit that finds peace": {contested, crdt.Result{Shown: theirs, Hidden: kept}, true, "DELETE revisits"},
		"a revisit that forgets":     {contested, crdt.Result{Shown: theirs}, true, "DELETE executions, DELETE revisits"},
	} {
		p := newPlan()
		p.add("k", c.held, c.result, c.revisiting)
		expect(t, name, writes(p), c.want)
	}
}

func TestRemovalIsNotedOnlyIfARerunCouldBeItsRival(t *testing.T) {
	for name, c := range map[string]struct {
		state           crdt.State
		expiry, deleted int64
		want            bool
	}{
		"a live result":                 {crdt.Completed, 200 * second, 99 * second, true},
		"an expired result":             {crdt.Completed, 50 * second, 49 * second, false},
		"a claim":                       {crdt.Pending, 200 * second, 99 * second, false},
		"a result without an expiry":    {crdt.Completed, crdt.Never, 99 * second, false},
		"the same, by a clock in front": {crdt.Completed, crdt.Never, 101 * second, true},
	} {
		row, p := version("b", 1), newPlan()
		row.State, row.Expiry = c.state, c.expiry
		p.add(keytable.NewKey("k"), &stored{shown: row}, crdt.Result{Hidden: []*crdt.Version{version("b", c.deleted)}}, false)
		expect(t, name, slices.ContainsFunc(p.statements(), func(s statement) bool { return strings.Contains(s.sql, "note_deletion") }), c.want)
	}
}

func TestLargeSetIsCopiedOnlyBeforeAnyRowIsLocked(t *testing.T) {
	p := newPlan()
	p.add("edited", &stored{shown: version("a", 1)}, crdt.Result{Shown: version("a", 2)}, false)
	for i := range plainInsert {
		p.add(keytable.Key(fmt.Sprint(i)), &stored{}, crdt.Result{Shown: version("b", 1)}, false)
	}
	expect(t, "beside an edit", writes(p), "COPY runs, UPDATE runs")
	p.add("gone", &stored{shown: version("a", 1)}, crdt.Result{}, false)
	expect(t, "beside a deletion", writes(p), "DELETE runs, UPDATE runs, INSERT runs")
}

func TestNewlyContestedKeyIsRevisitedUntilOlderTransactionsHaveEnded(t *testing.T) {
	for name, c := range map[string]struct{ hiddenSince, endedBefore, leaseEnds, due int64 }{
		"at first":            {100, 0, 0, 101},
		"after a while":       {96, 0, 0, 104},
		"after long":          {10, 0, 0, 110},
		"as a lease ends":     {10, 0, 103, 103},
		"once they have":      {96, 97, 0, 0},
		"for the lease alone": {96, 97, 150, 150},
	} {
		p := newPlan()
		p.endedBefore = c.endedBefore * second
		p.addRevisit("k", crdt.Result{LeaseEnds: c.leaseEnds * second}, c.hiddenSince*second)
		var due int64
		if p.revisitsAdded.count > 0 {
			due = number(p.revisitsAdded.columns[1][arrayHeader+4:])
		}
		expect(t, name, due, c.due*second)
	}
}

func TestBatchKeepsAKeysVersionsTogetherHoweverItWasFilled(t *testing.T) {
	batch := &Batch{entries: []entry{{key: "scanned"}}}
	for _, key := range []keytable.Key{"scanned", "new", "new", "scanned"} {
		batch.Add(key, *version("a", 1))
	}
	expect(t, "keys", len(batch.entries), 2)
	expect(t, "versions of the scanned key", len(batch.entries[0].incoming), 2)
}

func TestEmptyEditorIsNotNull(t *testing.T) {
	stamps := new(stampText).of(version("a", 5))
	expect(t, "the stamps", fmt.Sprintf("%q", stamps), `["a" "1" "0" "5" "" "0" "0" "0"]`)
	expect(t, "the editor is NULL", stamps[keytable.EditorAt] == nil, false)
}
