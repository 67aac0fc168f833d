package dashboard

import (
	"fmt"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
)

// slowDelivery is how long an item may be queued before that looks wrong.
const slowDelivery = 15 * time.Minute

// owed is the open compensations of the whole mesh, in words.
type owed struct {
	Level level `json:"level"`
	// total is a clause of the headline, and Detail breaks it down.
	total  string
	Detail string `json:"detail"`
	// NeedPerson counts the items that nothing but a person will move.
	NeedPerson int64     `json:"need_person"`
	Findings   []finding `json:"findings"`
}

// sumOwed counts only what regions have just reported, and names the others.
func sumOwed(views []regionView) owed {
	var queued, held, settling, dead, overturned int64
	var oldestQueued float64
	var silent []string
	since := map[compensation.State]onset{}
	for _, view := range views {
		if !view.Fresh || view.Report.Queue == nil {
			silent = append(silent, view.Name)
			continue
		}
		q := view.Report.Queue
		queued, held, dead, overturned = queued+q.Queued.Count, held+q.Held.Count, dead+q.Dead.Count, overturned+q.Overturned
		settling += q.Settling.Count
		oldestQueued = max(oldestQueued, q.Queued.OldestSeconds)
		for state, b := range map[compensation.State]compensation.Backlog{
			compensation.Queued: q.Queued, compensation.Held: q.Held, compensation.Dead: q.Dead, compensation.Overturned: {Count: q.Overturned, OldestSeconds: q.OverturnedSeconds},
		} {
			if b.Count > 0 {
				since[state] = since[state].earlier(onset{Since: ago(view.heard, b.OldestSeconds)})
			}
		}
	}

	o := owed{Level: good, NeedPerson: held + dead + overturned, Findings: []finding{}}
	var parts, sentences []string
	include := func(n int64, l level, words string) {
		if n > 0 {
			o.Level, parts = worse(o.Level, l), append(parts, fmt.Sprintf("%d %s", n, words))
		}
	}
	find := func(n int64, l level, state compensation.State, what, meaning, next, runbook string) {
		if n > 0 {
			o.Findings = append(o.Findings, finding{
				Level: l, What: count(n, "compensation is ", "compensations are ") + what, onset: since[state],
				Meaning: meaning, Next: next, Runbook: "Compensations " + runbook, Action: action{Name: "list", State: string(state)},
			})
		}
	}
	find(overturned, bad, compensation.Overturned, "overturned", "The verdict changed after the delivery, so a refund may have been wrong.",
		"Ask the receiver what it did, put that right, and mark the item as dealt with.", "overturned")
	find(dead, bad, compensation.Dead, "dead", "The receiver kept failing, so a double charge stands.", "Read the attempts, mend the receiver, and retry.", "dead")
	find(held, warning, compensation.Held, "held", "A refund could be wrong, so nothing is sent until a person decides.",
		"Look both executions up at the provider, and approve or dismiss.", "held")
	waiting := "queued"
	if oldestQueued > slowDelivery.Seconds() {
		waiting = fmt.Sprintf("queued (the oldest for %.0f min)", oldestQueued/60)
		find(queued, warning, compensation.Queued, "queued", "A double charge stands until it is delivered.", "See what the oldest waits for.", "ageing")
	}
	include(overturned, bad, "sent and then overturned")
	include(dead, bad, "dead after failed deliveries")
	include(held, warning, "held for a decision")
	include(settling, warning, "waiting for the provider")
	include(queued, warning, waiting)
	if len(parts) > 0 {
		sentences = append(sentences, list(parts)+".")
	}
	if len(silent) > 0 {
		o.Level, sentences = worse(o.Level, unknown), append(sentences, "The count lacks "+list(silent)+".")
	}
	o.total, o.Detail = totalOwed(queued+held+settling+dead, overturned, len(silent) == 0), strings.Join(sentences, " ")
	return o
}

// totalOwed adds no overturned item to the unsent ones, as it may be among them.
func totalOwed(unsent, overturned int64, complete bool) string {
	switch {
	case unsent > 0 && complete:
		return count(unsent, "compensation is", "compensations are") + " open"
	case unsent > 0:
		return "at least " + count(unsent, "compensation is", "compensations are") + " open"
	case overturned > 0:
		return count(overturned, "compensation was", "compensations were") + " perhaps sent in error"
	case !complete:
		return "what is owed is unknown"
	}
	return "nothing is owed"
}
