package keyhistory

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
)

func TestTheAnswerSaysWhatStandsAndWhatBecameOfTheRest(t *testing.T) {
	at := time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)
	run := func(origin, effect string, status int, shown bool) Execution {
		return Execution{Origin: origin, Effect: effect, Status: status, Shown: shown, State: "completed", StartedAt: at}
	}
	winner, loser := run("b", "ch_b", 201, true), run("a", "ch_a", 201, false)
	ended := loser
	ended.Deleted = true
	item := func(state compensation.State, reason, by string) []compensation.KeyItem {
		return []compensation.KeyItem{{State: state, Reason: reason, DecidedBy: by, Loser: "a", StateSince: at, Effects: compensation.Effects{Undoes: "ch_a", Leaves: "ch_b"}}}
	}
	doubt := []compensation.KeyItem{{Kind: "in_doubt", State: compensation.Held, Loser: "a"}}
	const twice = "Charged twice: ch_b in b stands, and ch_a in a "
	for _, c := range []struct {
		runs    []Execution
		items   []compensation.KeyItem
		settled bool
		want    string
	}{
		{nil, nil, true, "Nothing is known of this key in a. It has not run there, or it has expired."},
		{[]Execution{winner}, nil, true, "Charged once: ch_b in b stands."},
		{[]Execution{run("b", "", 402, true)}, nil, true, "Ran once: the run in b (answered 402) stands."},
		{[]Execution{winner, run("a", "ch_b", 201, false)}, nil, true, "Charged once: ch_b in b stands."},
		{[]Execution{winner, loser}, item(compensation.Done, "plain", ""), true, twice + "was undone at 2030-01-02T03:04:05Z."},
		{nil, item(compensation.Done, "plain", ""), true, "Charged twice: ch_b stands, and ch_a in a was undone at 2030-01-02T03:04:05Z."},
		{[]Execution{winner, loser}, item(compensation.Dismissed, "relocked", "ops"), true, twice + "was not undone by idemesh, as ops dismissed that at 2030-01-02T03:04:05Z."},
		{[]Execution{winner, loser}, append(item(compensation.Dismissed, "plain", "provider"), item(compensation.Dead, "proven", "")...), false, twice + "is not undone, as its delivery has failed."},
		{[]Execution{winner, loser}, item(compensation.Dismissed, "plain", "provider"), true, "Charged once: ch_b in b stands."},
		{[]Execution{winner, loser}, nil, false, twice + "has no compensation that could be read."},
		{[]Execution{winner, ended}, nil, true, twice + "is from a use of the key that has ended."},
		{
			[]Execution{winner, run("a", "ch_a", 402, false)}, item(compensation.Held, "error_status", ""), false,
			"Ran twice, and may have been charged twice: ch_b in b stands, and ch_a in a (answered 402) waits for a decision.",
		},
		{
			[]Execution{winner, run("a", "ch_a", 201, true)}, nil, false,
			"Charged twice: ch_b in b stands until the regions have merged, and ch_a in a stands until the regions have merged.",
		},
		{[]Execution{{Origin: "a", State: "pending", Shown: true}}, doubt, false, "Ran once, with no final outcome: the run in a waits for a decision."},
		{[]Execution{{Origin: "a", State: "pending", StartedAt: at}}, nil, false, "No success is stored: the last run began in a at 2030-01-02T03:04:05Z, and has not finished."},
	} {
		if got := answerFor([]*Region{{Name: "a", Executions: c.runs, Items: c.items}}); got != (Answer{c.want, c.settled}) {
			t.Errorf("got  %+v\nwant %s, settled %v", got, c.want, c.settled)
		}
	}
}

func TestTheAnswerCountsEachChargeOnceAndHeedsTheProvider(t *testing.T) {
	type (
		runs  = []Execution
		items = []compensation.KeyItem
	)
	winner := Execution{Origin: "b", Effect: "ch_b", Status: 201, Shown: true, State: "completed"}
	loser := Execution{Origin: "a", Effect: "ch_a", Status: 201, State: "completed"}
	running := Execution{Origin: "a", Shown: true, State: "pending"}
	item := func(kind string, state compensation.State, by, undoes, leaves, listed string) compensation.KeyItem {
		return compensation.KeyItem{Kind: kind, State: state, DecidedBy: by, Loser: "a", Effects: compensation.Effects{Undoes: undoes, Leaves: leaves}, Listed: listed}
	}
	closed := item("duplicate", compensation.Dismissed, "provider", "ch_a", "ch_b", "")
	unanswered := item("in_doubt", compensation.Held, "", "ch_a", "", "succeeded")
	lists := func(id string, state crdt.EffectState) []provider.Effect {
		return []provider.Effect{{ID: id, State: state}}
	}
	const when = "0001-01-01T00:00:00Z"
	for name, c := range map[string]struct {
		Region
		want Answer
	}{
		"the run's item is still open beside the effect's": {
			Region{Executions: runs{winner, loser}, Items: items{
				item("duplicate", compensation.Held, "", "ch_a", "ch_b", ""), item("duplicate", compensation.Queued, "", "ch_a", "ch_b", "succeeded"),
			}},
			Answer{"Charged twice: ch_b in b stands, and ch_a in a is queued to be undone.", false},
		},
		"a person dismissed a doubt, and the provider then found its charge": {
			Region{Executions: runs{running}, Items: items{item("in_doubt", compensation.Dismissed, "ops", "", "", ""), unanswered}},
			Answer{"Charged once: ch_a in a waits for a decision.", false},
		},
		"the only row does not name its charge": {
			Region{Executions: runs{{Origin: "a", Status: 201, Shown: true, State: "completed"}}, Items: items{unanswered}},
			Answer{"Charged once: ch_a in a waits for a decision.", false},
		},
		"the loser was refunded by hand": {
			Region{Executions: runs{winner, loser}, Items: items{closed}, Listed: lists("ch_a", crdt.EffectUndone)},
			Answer{"Charged twice: ch_b in b stands, and ch_a in a is listed as undone by the provider.", true},
		},
		"the winner was refunded by hand": {
			Region{Executions: runs{winner, loser}, Items: items{closed, unanswered}, Listed: lists("ch_b", crdt.EffectUndone)},
			Answer{"Charged twice: ch_b in b is listed as undone by the provider, and ch_a in a waits for a decision.", false},
		},
		"neither went through": {
			Region{Executions: runs{winner, loser}, Items: items{closed}, Listed: lists("ch_b", crdt.EffectFailed)},
			Answer{"Ran once: ch_b in b is listed as failed by the provider.", true},
		},
		"a second run has not finished": {
			Region{Executions: runs{winner, running}},
			Answer{"Ran twice, and may have been charged twice: ch_b in b stands, and the run in a has not finished.", false},
		},
		"the first winner lost too, and the key has expired": {
			Region{Items: items{item("duplicate", compensation.Done, "", "ch_a", "ch_b", "succeeded"), item("duplicate", compensation.Done, "", "ch_b", "ch_c", "succeeded")}},
			Answer{"Charged 3 times: ch_c stands, ch_a in a was undone at " + when + ", and ch_b in a was undone at " + when + ".", true},
		},
		"no row named its charge, and the key has expired": {
			Region{Items: items{item("duplicate", compensation.Held, "", "", "", "")}},
			Answer{"Ran twice, and may have been charged twice: another run stands, and the run in a waits for a decision.", false},
		},
		"a server error": {
			Region{Executions: runs{{Origin: "a", Status: 500, Shown: true, State: "failed"}}},
			Answer{"No success is stored: the last run began in a at " + when + ", and failed with 500, perhaps after it had charged.", true},
		},
		"only a grant is left": {
			Region{Grants: []quorum.Grant{{Holder: "b"}}},
			Answer{"No row of this key is known, but b was granted it, so it may have run.", false},
		},
	} {
		if got := answerFor([]*Region{&c.Region}); got != c.want {
			t.Errorf("%s:\ngot  %+v\nwant %+v", name, got, c.want)
		}
	}
}
