package chaos

import (
	"fmt"
	"testing"
)

// promise names what a finding breaks.
type promise string

const (
	convergence    promise = "convergence"
	completedStays promise = "completed stays"
	oneSurvivor    promise = "one survivor"
	noFalseRefund  promise = "no false refund"
	nothingSilent  promise = "nothing silent"
	outOfTheWay    promise = "out of the way"
	quorumRunsOnce promise = "a quorum route runs a key once"
)

// tally says how much a trial put to the test.
type tally struct{ faults, keys, charges, answers, races, refunds, held, inDoubt, resyncs int }

func (t *tally) add(more tally) {
	*t = tally{
		t.faults + more.faults, t.keys + more.keys, t.charges + more.charges, t.answers + more.answers, t.races + more.races,
		t.refunds + more.refunds, t.held + more.held, t.inDoubt + more.inDoubt, t.resyncs + more.resyncs,
	}
}

func (t tally) String() string {
	return fmt.Sprintf("%d faults, %d keys, %d charges, %d answers through gateways, %d keys completed twice or more, %d refunds, %d held, %d in doubt, %d resyncs",
		t.faults, t.keys, t.charges, t.answers, t.races, t.refunds, t.held, t.inDoubt, t.resyncs)
}

type report struct {
	tally
	findings map[promise][]string
}

func (r *report) broke(p promise, format string, args ...any) {
	if r.findings == nil {
		r.findings = map[promise][]string{}
	}
	r.findings[p] = append(r.findings[p], fmt.Sprintf(format, args...))
}

// expectClean also fails a trial that was too tame to prove anything.
func (r *report) expectClean(t *testing.T) {
	t.Helper()
	for p, findings := range r.findings {
		for _, finding := range findings[:min(4, len(findings))] {
			t.Errorf("%s (broken %d times): %s", p, len(findings), finding)
		}
	}
	if r.races == 0 || r.refunds == 0 || r.resyncs == 0 {
		t.Errorf("the trial lacks races, refunds or resyncs: %v", r.tally)
	}
}
