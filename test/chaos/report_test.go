package chaos

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
)

// promise names what a finding breaks.
type promise string

const (
	convergence    promise = "convergence"
	completedStays promise = "completed stays"
	oneSurvivor    promise = "one survivor"
	answerStands   promise = "the client's answer stands"
	noFalseRefund  promise = "no false refund"
	nothingSilent  promise = "nothing silent"
	doNoHarm       promise = "do no harm"
	quorumRunsOnce promise = "a quorum route runs a key once"
	// These need a provider.
	oneEffect       promise = "one effect is left"
	lastEffectStays promise = "the last effect stays"
)

// The kinds of history by which findings are named.
const (
	timeout   = "timeout"
	lostSlot  = "lost slot"
	promotion = "promotion"
	restore   = "restore"
	takenOver = "takeover"
	retaken   = "takeover within a region"
	accepted  = "202"
	other     = "other"
)

// finding is one broken promise.
type finding struct {
	promise            promise
	history, key, text string
}

// tally says how much was put to the test, by the names that it prints.
type tally map[string]int

const (
	faults           = "faults"
	keysCharged      = "keys"
	doubleRuns       = "keys charged twice or more"
	refunds          = "refunds"
	resyncs          = "resyncs"
	lostSlots        = "lost slots"
	ordinaryTimeouts = "ordinary timeouts, refunded with no person"
	lostCharges      = "charges that a promotion or restore lost: "
	// settleable leaves out the double runs that were held for other requests, or as not_told.
	settleable     = "double runs that count for the provider"
	leftForAPerson = "double runs that count for the provider, and were left for a person"
	// withNothingLost ends the name of the part of those that no restore, promotion or lost slot touched.
	withNothingLost = ", with nothing lost"
	// doubleRun begins the name of each way in which a double run can end.
	doubleRun = "double runs: "
	// apart begins the name of each thing that is not promised.
	apart        = "counted apart: "
	undoneUnseen = apart + "results that were undone while a slot was lost: "
)

func (t tally) add(more tally) {
	for name, count := range more {
		t[name] += count
	}
}

func (t tally) String() string {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(t)) {
		fmt.Fprintf(&text, "\n%8d %s", t[name], name)
		if strings.HasPrefix(name, doubleRun) {
			fmt.Fprintf(&text, " (%.1f%%)", 100*float64(t[name])/float64(t[doubleRuns]))
		} else if part, left := strings.CutPrefix(name, leftForAPerson); left {
			fmt.Fprintf(&text, " (%.1f%%)", 100*float64(t[name])/float64(t[settleable+part]))
		}
	}
	return text.String()
}

type report struct {
	tally    tally
	findings []finding
	// versions prints what the regions hold of a key, until the trial's test ends.
	versions func(key string) string
}

func (r *report) broke(f finding) { r.findings = append(r.findings, f) }

func (r *report) findingsThat(match func(finding) bool) []finding {
	return slices.DeleteFunc(slices.Clone(r.findings), func(f finding) bool { return !match(f) })
}

// groups sorts the findings by their promise and history.
func (r *report) groups() map[string][]finding {
	groups := map[string][]finding{}
	for _, f := range r.findings {
		name := fmt.Sprintf("%s (%s)", f.promise, f.history)
		groups[name] = append(groups[name], f)
	}
	return groups
}

// describe prints the first findings of each group, with what the regions hold of their keys.
func (r *report) describe(each int) (texts []string) {
	groups := r.groups()
	for _, name := range slices.Sorted(maps.Keys(groups)) {
		for _, f := range groups[name][:min(each, len(groups[name]))] {
			texts = append(texts, fmt.Sprintf("%s, broken %d times: %s%s", name, len(groups[name]), f.text, r.versions(f.key)))
		}
	}
	return texts
}

// expectClean also fails a trial that was too tame to prove anything.
func (r *report) expectClean(t *testing.T) {
	t.Helper()
	for _, text := range r.describe(1) {
		t.Error(text)
	}
	if r.tally[doubleRuns] == 0 || r.tally[refunds] == 0 || r.tally[resyncs] == 0 || r.tally[lostSlots] == 0 {
		t.Error("the trial lacks double runs, refunds, resyncs or lost slots")
	}
}
