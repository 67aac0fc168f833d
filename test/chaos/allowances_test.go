package chaos

import (
	"slices"
	"testing"
	"time"
)

func second(n float64) time.Time {
	return time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC).Add(time.Duration(n * float64(time.Second)))
}

func storedRun(id, region string, began, ended float64) *run {
	return &run{
		id: id, claimer: id, region: region, effect: "ch_" + id, outcome: stored,
		began: second(began), claimed: second(began + 0.01), ending: second(ended - 0.01), ended: second(ended),
	}
}

func breaks(l *ledger, p promise, items ...item) bool {
	shown := map[string]row{"k": {state: "completed", receipt: receipt{Run: "slow", Effect: "ch_slow"}}}
	r := check(l, evidence{rows: map[string]map[string]row{"a": shown}, items: map[string][]item{"k": items}})
	return slices.ContainsFunc(r.findings, func(f finding) bool { return f.promise == p })
}

func TestOnlyAFaultThatExplainsItExcusesARefundedAnswer(t *testing.T) {
	for name, c := range map[string]struct {
		step    clockStep
		excused bool
	}{
		"no fault":                         {},
		"the slow region's clock is ahead": {step: clockStep{span{"a", second(9), second(12)}, time.Second}, excused: true},
		"the retry's clock is behind":      {step: clockStep{span{"b", second(9), second(12)}, -time.Second}, excused: true},
		"a step the other way":             {step: clockStep{span{"a", second(9), second(12)}, -time.Second}},
		"a step that is too small":         {step: clockStep{span{"a", second(9), second(12)}, time.Second / 10}},
		"a step after the start":           {step: clockStep{span{"a", second(10.2), second(12)}, time.Second}},
		"a step in a third region":         {step: clockStep{span{"c", second(9), second(12)}, time.Second}},
	} {
		l := newLedger()
		l.keys["k"] = &history{runs: []*run{storedRun("slow", "a", 10, 11), storedRun("retry", "b", 10.5, 10.6)}, held: "retry"}
		l.refunds["k"], l.clockSteps = []refund{{"1", "retry"}}, []clockStep{c.step}
		sent := item{id: "1", region: "b", kind: "duplicate", state: "done", loser: "retry", winner: "slow"}
		if excused := !breaks(l, answerStands, sent); excused != c.excused {
			t.Errorf("%s: excused is %t", name, excused)
		}
	}
}

func TestOnlyARunThatNoPeerHeardMayVanishInAPromotion(t *testing.T) {
	for name, c := range map[string]struct {
		rewind  rewind
		excused bool
	}{
		"nobody heard it":                {rewind{span: span{"b", second(8), second(12)}}, true},
		"a peer heard only its claim":    {rewind{span: span{"b", second(8), second(12)}, heard: map[string]bool{"gone": false}}, true},
		"a peer heard its result":        {rewind{span: span{"b", second(8), second(12)}, heard: map[string]bool{"gone": true}}, false},
		"the standby had it":             {rewind{span: span{"b", second(10), second(12)}}, false},
		"another region lost its writes": {rewind{span: span{"c", second(8), second(12)}}, false},
	} {
		l := newLedger()
		l.keys["k"] = &history{runs: []*run{storedRun("gone", "b", 9, 9.5), storedRun("slow", "a", 10, 11)}}
		l.rewinds = []*rewind{&c.rewind}
		if excused := !breaks(l, oneSurvivor); excused != c.excused {
			t.Errorf("%s: excused is %t", name, excused)
		}
	}
}

func TestATakeoverIsLostSilentlyOnlyIfNeitherRunEndedInTime(t *testing.T) {
	for name, c := range map[string]struct {
		firstEnds, takeoverEnds float64
		takeover                outcome
		excused                 bool
	}{
		"both outlived their leases":            {12.5, 13, refused, true},
		"the first ended in time":               {11.5, 13, refused, false},
		"the takeover ended in time":            {12.5, 12.55, refused, false},
		"the takeover's database was down":      {12.5, 11, unconfirmed, true},
		"the same, but the first ended in time": {11.5, 11, unconfirmed, false},
	} {
		takeover := storedRun("takeover", "b", 10.6, c.takeoverEnds)
		takeover.claimer, takeover.outcome = "slow", c.takeover
		l := newLedger()
		l.keys["k"] = &history{runs: []*run{storedRun("slow", "a", 10, c.firstEnds), takeover}}
		if excused := !breaks(l, nothingSilent); excused != c.excused {
			t.Errorf("%s: excused is %t", name, excused)
		}
	}
}

func TestOnlyALostSlotExcusesAResultThatWasOverwritten(t *testing.T) {
	lost := func(region string, from, resumed, compared float64) *gap {
		return &gap{span: span{region, second(from), second(compared)}, resumed: second(resumed)}
	}
	for name, c := range map[string]struct {
		gap     *gap
		region  string
		excused bool
	}{
		"both writes left no record":            {lost("a", 8, 12, 13), "a", true},
		"the table was compared after both":     {lost("a", 8, 10, 12), "a", true},
		"the table was compared in between":     {lost("a", 8, 9.6, 10), "a", false},
		"the first had been captured":           {lost("a", 9.6, 12, 13), "a", false},
		"the first was written with a new slot": {lost("a", 7, 8, 13), "a", false},
		"another region lost its slot":          {lost("c", 8, 12, 13), "a", false},
		"the result was in another region":      {lost("b", 8, 12, 13), "b", false},
	} {
		l := newLedger()
		l.keys["k"] = &history{runs: []*run{storedRun("gone", c.region, 9, 9.5), storedRun("slow", "a", 9.2, 11)}}
		l.gaps = []*gap{c.gap}
		if excused := !breaks(l, oneSurvivor); excused != c.excused {
			t.Errorf("%s: excused is %t", name, excused)
		}
	}
}

func TestALostSlotAloneIsNoCauseForDoubt(t *testing.T) {
	for name, c := range map[string]struct {
		rewind  span
		excused bool
	}{
		"a promotion lost its capture":   {span{"b", second(11), second(12)}, true},
		"the promotion came before it":   {span{"b", second(8), second(8.5)}, false},
		"the promotion came after a gap": {span{"b", second(20), second(22)}, false},
		"no promotion":                   {},
	} {
		l := newLedger()
		l.keys["k"] = &history{runs: []*run{storedRun("found", "b", 9, 9.5), storedRun("slow", "a", 10, 11)}}
		l.gaps, l.rewinds = []*gap{{span: span{"b", second(8), second(14)}, resumed: second(13)}}, []*rewind{{span: c.rewind}}
		if excused := !breaks(l, noFalseRefund, item{region: "b", kind: "in_doubt", state: "held"}); excused != c.excused {
			t.Errorf("%s: excused is %t", name, excused)
		}
	}
}

func TestALateResultMustBeEvidenceOfAnItem(t *testing.T) {
	for name, c := range map[string]struct {
		ends     float64
		evidence []string
		excused  bool
	}{
		"it is":            {12, []string{"late"}, true},
		"it is not":        {12, nil, false},
		"it ended in time": {10.5, []string{"late"}, false},
	} {
		l := newLedger()
		l.keys["k"] = &history{runs: []*run{storedRun("late", "b", 9, c.ends), storedRun("slow", "a", 10, 10.1)}}
		if excused := !breaks(l, oneSurvivor, item{region: "b", kind: "in_doubt", state: "held", loser: "late", late: c.evidence}); excused != c.excused {
			t.Errorf("%s: excused is %t", name, excused)
		}
	}
}
