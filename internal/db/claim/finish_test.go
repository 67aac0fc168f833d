package claim

import (
	"errors"
	"strconv"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/crdt"
)

// answerRow has a body that is the effect, or blank for none.
func answerRow(status int, body string) crdt.Row {
	return crdt.Row{Columns: []string{bodyColumn, "status"}, Values: [][]byte{[]byte(body), []byte(strconv.Itoa(status))}}
}

func readAnswerRow(row crdt.Row) crdt.Outcome {
	status, _ := strconv.Atoi(string(row.Values[1]))
	return crdt.Outcome{Status: status, Effect: strings.TrimSpace(string(row.Values[0]))}
}

func TestFinalAnswerGoesToTheRunThatItNames(t *testing.T) {
	const now, lease = 1000, 100
	answered := func(region string, status int, effect string) *crdt.Version {
		return &crdt.Version{Origin: region, State: crdt.Completed, Expiry: crdt.Never, Row: answerRow(status, effect)}
	}
	pending := func(edit int64) *crdt.Version {
		return &crdt.Version{Origin: "c", Edit: edit, Expiry: crdt.Never, Row: answerRow(0, "")}
	}
	failed := func(status int) *crdt.Version {
		return &crdt.Version{Origin: "c", State: crdt.Failed, Expiry: crdt.Never, Row: answerRow(status, "")}
	}
	a, b := answered("a", 202, "pay_a"), answered("b", 202, "pay_b")
	deleted := answered("b", 202, "pay_b")
	deleted.Deleted = true
	type runs = []*crdt.Version
	for _, c := range []struct {
		name           string
		runs           runs
		region, effect string
		alone          bool
		want           string
		err            error
	}{
		{name: "the only run of a lone region, whatever it names", runs: runs{a}, alone: true, effect: "charge", want: "a"},
		{name: "not to the only run that is known, since its own may be lost", runs: runs{a}, effect: "pay_b", err: ErrAmbiguous},
		{name: "nor if it names nothing", runs: runs{answered("a", 202, "")}, err: ErrAmbiguous},
		{name: "nor in a region that is left alone with two runs", runs: runs{a, pending(now - lease)}, alone: true, err: ErrAmbiguous},
		{name: "by its effect", runs: runs{a, b}, effect: "pay_b", want: "b"},
		{name: "by its region", runs: runs{a, b}, region: "a", effect: "charge", want: "a"},
		{name: "to all that share an effect", runs: runs{a, answered("b", 202, "pay_a")}, region: "b", effect: "charge", want: "ab"},
		{name: "past a deleted run", runs: runs{a, deleted}, alone: true, want: "a"},
		{name: "past a run whose lease is over, by its effect", runs: runs{a, pending(now - lease)}, effect: "pay_a", want: "a"},
		{name: "past a run whose lease is over, by its region", runs: runs{a, pending(now - lease)}, region: "a", want: "a"},
		{name: "past a running one, if named", runs: runs{a, pending(now)}, effect: "pay_a", want: "a"},
		{name: "a repeat does nothing", runs: runs{answered("a", 201, "pay_a"), b}, effect: "pay_a"},
		{name: "nor does one that names nothing", runs: runs{answered("a", 201, " "), b}, region: "a", effect: " "},
		{name: "it names neither", runs: runs{a, b}, effect: "charge", err: ErrAmbiguous},
		{name: "it names both", runs: runs{a, b}, region: "a", effect: "pay_b", err: ErrAmbiguous},
		{name: "neither has an effect", runs: runs{answered("a", 202, ""), answered("b", 202, "")}, err: ErrAmbiguous},
		{name: "it may be the running one's", runs: runs{a, pending(now)}, effect: "charge", err: ErrRunning},
		{name: "it may be for a run whose lease is over", runs: runs{a, pending(now - lease)}, effect: "charge", err: ErrAmbiguous},
		{name: "past a run in doubt in the region that it names", runs: runs{failed(502), answered("c", 202, "")}, region: "c", want: "c"},
		{name: "its run has another answer", runs: runs{answered("a", 402, "pay_a"), b}, effect: "pay_a", err: ErrAlreadyFinal},
		{name: "its region ran nothing", runs: runs{a}, region: "b", err: ErrGone},
		{name: "nothing ran", err: ErrGone},
	} {
		chosen, err := finalAnswer{region: c.region, alone: c.alone, values: answerRow(201, c.effect), read: readAnswerRow, lease: lease}.choose(c.runs, now)
		got := ""
		for _, v := range chosen {
			got += v.Origin
		}
		if got != c.want || !errors.Is(err, c.err) {
			t.Errorf("%s: chose %q with error %v, want %q with %v", c.name, got, err, c.want, c.err)
		}
	}
}
