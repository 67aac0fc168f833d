package keyhistory

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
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
		{[]Execution{{Origin: "a", State: "pending", StartedAt: at}}, nil, false, "No result is stored: the last run began in a at 2030-01-02T03:04:05Z, and has not finished."},
	} {
		if got := answerFor([]*Region{{Name: "a", Executions: c.runs, Items: c.items}}); got != (Answer{c.want, c.settled}) {
			t.Errorf("got  %+v\nwant %s, settled %v", got, c.want, c.settled)
		}
	}
}
