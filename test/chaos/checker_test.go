package chaos

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// The checker shares no code with the merge, and reads none of its stamps. It
// reasons from what the application did, and when by the application's clock.

func check(l *ledger, e evidence) report {
	r := report{tally: tally{resyncs: e.resyncs}}
	for _, hindrance := range l.hindrances {
		r.broke(outOfTheWay, "%s", hindrance)
	}
	for region, rows := range e.rows {
		for key := range rows {
			if l.keys[key] == nil {
				r.broke(convergence, "%s shows %s, which nobody wrote", region, key)
			}
		}
	}
	for key, h := range l.keys {
		k := keyCheck{history: h, key: key, row: e.rows["a"][key], items: e.items[key], refunds: l.refunds[key], report: &r}
		k.survivor = k.runByID(k.row.Run)
		if k.row.state != "completed" {
			k.survivor = nil
		}
		k.checkRow(e)
		k.checkLosers()
		k.checkConflicts(e)
		k.checkRefunds()
		for _, it := range k.items {
			k.checkItem(it)
		}
		k.count()
	}
	return r
}

// keyCheck is one key's history and what came of it.
type keyCheck struct {
	*history
	key string
	row row
	// survivor is the run whose completion the table shows, or nil.
	survivor *run
	items    []item
	refunds  []refund
	report   *report
}

func (k *keyCheck) broke(p promise, format string, args ...any) {
	var runs strings.Builder
	for _, r := range k.runs {
		fmt.Fprintf(&runs, "\n  run %s in %s: %s, effect %q, rerun %t, replaced a row %t, from %s to %s", r.id, r.region,
			[]string{"unconfirmed", "stored", "refused", "harmless"}[r.outcome], r.effect, r.rerun, r.replaced,
			r.began.Format(time.StampMilli), r.ended.Format(time.StampMilli))
	}
	k.report.broke(p, "%s: %s%s\n  ending %d, blind %t, row %+v\n  items %+v, refunds %v",
		k.key, fmt.Sprintf(format, args...), &runs, k.ending, k.blind, k.row, k.items, k.refunds)
}

func (k *keyCheck) runByID(id string) *run {
	if i := slices.IndexFunc(k.runs, func(r *run) bool { return r.id == id }); i >= 0 {
		return k.runs[i]
	}
	return nil
}

func (k *keyCheck) runsThat(match func(*run) bool) []*run {
	return slices.DeleteFunc(slices.Clone(k.runs), func(r *run) bool { return !match(r) })
}

// current is true of a run that belongs to the key's present use.
func (k *keyCheck) current(r *run) bool { return r.rerun || k.ending == stillInUse }

func (k *keyCheck) charges() []*run {
	return k.runsThat(func(r *run) bool { return k.current(r) && r.effect != "" })
}

func (k *keyCheck) completions() []*run {
	return k.runsThat(func(r *run) bool { return k.current(r) && r.outcome == stored })
}

// doubtful is true of a run whose outcome its region may have failed to learn in time.
func doubtful(r *run) bool { return r.outcome == unconfirmed || r.ended.Sub(r.began) >= lease }

func (k *keyCheck) checkRow(e evidence) {
	for region, rows := range e.rows {
		if rows[k.key].digest != k.row.digest {
			k.broke(convergence, "%s shows %+v", region, rows[k.key])
		}
	}
	switch s := k.survivor; {
	case k.row.state != "completed" && len(k.completions()) > 0:
		k.broke(completedStays, "a committed completion is gone")
	case k.row.state != "completed":
	case s == nil || s.effect != k.row.Effect || s.outcome == refused:
		k.broke(oneSurvivor, "the row shows a completion that never happened")
	case !k.current(s) && k.ending != maybeDeleted:
		k.broke(nothingSilent, "a deleted row is back")
	case k.edited && len(k.runs) == 1 && !slices.Contains(k.edits, k.row.Edit):
		k.broke(nothingSilent, "an edit is lost")
	}
	for _, answer := range k.answers {
		if r := k.runByID(answer); r == nil || r.effect == "" {
			k.broke(oneSurvivor, "a client was told of run %s, which charged nothing for this key", answer)
		}
	}
	if k.quorum && len(k.charges()) > 1 {
		k.broke(quorumRunsOnce, "it ran %d times", len(k.charges()))
	}
}

// checkLosers accounts for each charge that the table does not show.
func (k *keyCheck) checkLosers() {
	for _, r := range k.charges() {
		owed, doubted := 0, k.row.state == "pending" && k.row.origin == r.region
		for _, it := range k.items {
			if it.kind == "in_doubt" {
				doubted = doubted || it.region == r.region
			} else if it.loser == r.id {
				owed++
			}
		}
		s := k.survivor
		switch {
		case s != nil && s.outcome == stored && r.outcome == stored && r.settling.After(s.ended):
			k.broke(oneSurvivor, "run %s completed last, and does not stand", r.id)
		case s != nil && s.effect == r.effect:
		case owed > 1:
			k.broke(oneSurvivor, "run %s has %d compensations", r.id, owed)
		case owed == 0 && r.outcome == stored:
			k.broke(oneSurvivor, "run %s has no compensation", r.id)
		case owed == 0 && !doubted && !k.sharesEffectWithItem(r):
			k.broke(nothingSilent, "the outcome of run %s is lost, and it is not in doubt", r.id)
		}
	}
}

func (k *keyCheck) sharesEffectWithItem(r *run) bool {
	return slices.ContainsFunc(k.items, func(it item) bool {
		named := k.runByID(it.loser)
		return named != nil && named.effect == r.effect
	})
}

func (k *keyCheck) checkConflicts(e evidence) {
	for region, conflicts := range e.conflicts {
		switch {
		case !conflicts[k.key] && len(k.completions()) > 1:
			k.broke(nothingSilent, "%s recorded no conflict", region)
		case conflicts[k.key] && len(k.charges()) < 2 && !k.blind:
			k.broke(noFalseRefund, "%s recorded a conflict without a race", region)
		}
	}
}

func (k *keyCheck) checkItem(it item) {
	if it.kind == "in_doubt" {
		justified := k.unanswered || len(k.runsThat(func(r *run) bool { return r.region == it.region && doubtful(r) })) > 0
		if !justified || it.state != "held" {
			k.broke(noFalseRefund, "item %s is in doubt without cause, or is not held", it.id)
		}
		return
	}
	loser, winner := k.runByID(it.loser), k.runByID(it.winner)
	switch {
	case loser == nil || winner == nil || loser.effect == "" || winner.effect == "" || loser.region != it.region:
		k.broke(noFalseRefund, "item %s does not name a charge of its own region and a rival", it.id)
	case loser.effect == winner.effect || loser.effect == k.row.Effect || it.overturned:
		k.broke(noFalseRefund, "item %s would undo the charge that stands", it.id)
	case loser.rerun != winner.rerun:
		// A region that knew nothing of the first use cannot tell a rerun from a race.
		if !k.blind || it.state != "held" {
			k.broke(noFalseRefund, "item %s treats a rerun as a race", it.id)
		}
	case (loser.request == winner.request) != (it.kind == "duplicate"):
		k.broke(oneSurvivor, "item %s is of the wrong kind", it.id)
	case it.kind != "duplicate" && it.state != "held":
		k.broke(noFalseRefund, "item %s is not held, though the requests differ", it.id)
	case k.plain() && it.state != "done":
		k.broke(oneSurvivor, "item %s is the plain case, and was not delivered", it.id)
	case it.state == "dead" || it.state == "queued" && !k.unanswered && !slices.ContainsFunc(k.runs, doubtful):
		k.broke(oneSurvivor, "item %s is stuck", it.id)
	}
}

// plain is true of exactly two timely completions of one request, each on a row of its own.
func (k *keyCheck) plain() bool {
	return len(k.runs) == 2 && k.runs[0].request == k.runs[1].request && !k.unanswered &&
		!slices.ContainsFunc(k.runs, func(r *run) bool { return r.outcome != stored || r.replaced || doubtful(r) })
}

func (k *keyCheck) checkRefunds() {
	for i, call := range k.refunds {
		if slices.ContainsFunc(k.refunds[:i], func(earlier refund) bool { return earlier.run == call.run }) {
			k.broke(oneSurvivor, "run %s was refunded twice", call.run)
		}
		if !slices.ContainsFunc(k.items, func(it item) bool { return call == refund{it.id, it.loser} }) {
			k.broke(noFalseRefund, "run %s was refunded, and nothing is owed for it", call.run)
		}
	}
	for _, it := range k.items {
		if it.state == "done" && !slices.Contains(k.refunds, refund{it.id, it.loser}) {
			k.broke(oneSurvivor, "item %s is done, and the receiver never saw it", it.id)
		}
	}
}

func (k *keyCheck) count() {
	t := &k.report.tally
	charges := len(k.runsThat(func(r *run) bool { return r.effect != "" }))
	// A key counts only if something ran for it.
	t.add(tally{keys: min(charges, 1), charges: charges, answers: len(k.answers), refunds: len(k.refunds)})
	if len(k.completions()) > 1 {
		t.races++
	}
	for _, it := range k.items {
		if it.kind == "in_doubt" {
			t.inDoubt++
		} else if it.state == "held" {
			t.held++
		}
	}
}
