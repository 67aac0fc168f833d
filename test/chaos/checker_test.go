package chaos

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// The checker shares no code with the merge, and reads none of its stamps. It
// reasons from what applications, clients and the receiver of refunds did, and when.

func check(l *ledger, e evidence) report {
	r := report{tally: tally{resyncs: e.resyncs, lostSlots: len(l.gaps)}}
	if l.provider != nil {
		r.tally["failures of the provider"] = l.provider.failures
	}
	for _, g := range l.gaps {
		if !slices.ContainsFunc(l.slotLosses, l.withoutWAL(g).overlaps) {
			r.broke(finding{promise: nothingSilent, text: fmt.Sprintf("%s has no WAL of %s to %s, and no fault took its slot", g.region, clockTime(g.from), clockTime(g.resumed))})
		}
	}
	for _, hindrance := range l.hindrances {
		r.broke(finding{promise: doNoHarm, text: hindrance})
	}
	for region, rows := range e.rows {
		for key := range rows {
			if l.keys[key] == nil {
				r.broke(finding{promise: convergence, key: key, text: fmt.Sprintf("%s shows %s, which nobody wrote", region, key)})
			}
		}
	}
	for key, h := range l.keys {
		k := keyCheck{history: h, ledger: l, key: key, row: e.rows["a"][key], items: e.items[key], refunds: l.refunds[key], report: &r}
		k.prepare()
		k.checkRow(e)
		k.checkRanking()
		k.checkConflicts(e)
		k.checkClientsAnswer()
		if l.provider != nil {
			k.checkEffects()
			k.countEffects()
			continue
		}
		k.checkLosers()
		for _, it := range k.items {
			k.checkItem(it)
		}
		k.checkRefunds()
		k.count()
	}
	return r
}

// keyCheck is one key's history and what came of it.
type keyCheck struct {
	*history
	ledger *ledger
	key    string
	// first and last bound the lives of its runs.
	first, last time.Time
	row         row
	// survivor is the run whose completion the table shows, or nil.
	survivor *run
	items    []item
	refunds  []refund
	report   *report
}

func (k *keyCheck) prepare() {
	for i, r := range k.runs {
		if r.lost = k.ledger.wasLost(r); i == 0 || r.began.Before(k.first) {
			k.first = r.began
		}
		k.last = latest(k.last, r.life().to)
	}
	if k.row.state == "completed" {
		k.survivor = k.runByID(k.row.Run)
	}
	for _, r := range k.runs {
		named := r == k.survivor || slices.ContainsFunc(k.items, func(it item) bool { return it.kind != "in_doubt" && it.loser == r.id })
		// A handler that wrote over another region's result is in doubt, as if it had been refused, provided that its item has that write.
		reported := func(it item) bool {
			return it.kind == "in_doubt" && it.region == r.region && slices.Contains(it.late, r.id)
		}
		if r.outcome == stored && !named && k.ledger.doubtful(r) && slices.ContainsFunc(k.items, reported) {
			r.outcome = refused
			k.report.tally["late results, kept as evidence"]++
		}
		r.undone = !named && k.current(r) && k.wasUndone(r) && (k.survivor == nil || k.survivor.effect != r.effect)
	}
	if k.firstUse == deleted && k.changeUndone() {
		k.firstUse = maybeDeleted
	}
}

func (k *keyCheck) broke(p promise, format string, args ...any) {
	var text strings.Builder
	fmt.Fprintf(&text, k.key+": "+format, args...)
	for _, r := range k.runs {
		fmt.Fprintf(&text, "\n  %v", r)
		text.WriteString(k.ledger.faultsIn(r.life()))
	}
	if k.ledger.provider != nil {
		fmt.Fprintf(&text, "\n  the provider has %v", k.ledger.provider.byKey[k.key])
	}
	for _, s := range k.changes {
		fmt.Fprintf(&text, "\n  edited or deleted in %s, %s to %s%s", s.region, clockTime(s.from), clockTime(s.to), k.ledger.faultsIn(s))
	}
	fmt.Fprintf(&text, "\n  the client holds %q; first use %q, unaware %t, gateway %t, clocks %v apart\n  items %+v, refunds %v",
		k.held, k.firstUse, k.unaware, k.viaGateway, k.clockError(), k.items, k.refunds)
	k.report.broke(finding{p, k.kind(), k.key, text.String()})
}

// current is true of a run that belongs to the key's present use, and that can be known.
func (k *keyCheck) current(r *run) bool {
	return !r.lost && !r.undone && (r.rerun || k.firstUse == stillInUse)
}

func (k *keyCheck) charges() []*run {
	return k.runsThat(func(r *run) bool { return k.current(r) && r.effect != "" })
}

func (k *keyCheck) completions() []*run {
	return k.runsThat(func(r *run) bool { return k.current(r) && r.outcome == stored })
}

func effectsOf(runs []*run) []string {
	_, _, effects := columnsOf(runs)
	return slices.Compact(slices.Sorted(slices.Values(effects)))
}

func (k *keyCheck) effectOf(id string) string {
	if r := k.runByID(id); r != nil {
		return r.effect
	}
	return ""
}

// rerunLooksLikeARace is true if the rerun's region may not have known the first use, had forgotten it, or has no record of its end.
func (k *keyCheck) rerunLooksLikeARace() bool {
	return k.firstUse != stillInUse && (k.unaware || k.rewound() || k.anyUnseen())
}

// firstUseMayLast is true if, for the databases, the first use may not have ended before the rerun.
func (k *keyCheck) firstUseMayLast() bool {
	return k.firstUse == maybeDeleted && k.changeUndone() || k.clockError() > 0 && (k.firstUse == expired || k.rerunLooksLikeARace())
}

func (k *keyCheck) checkRow(e evidence) {
	for region, rows := range e.rows {
		if rows[k.key].digest != k.row.digest {
			k.broke(convergence, "%s shows %+v, and a %+v", region, rows[k.key], k.row)
		}
	}
	switch s := k.survivor; {
	case k.row.state != "completed" && len(k.completions()) > 0 && (!k.firstUseMayLast() || len(k.items) == 0):
		k.broke(completedStays, "a committed completion is gone")
	case k.row.state != "completed":
	case s == nil || s.effect != k.row.Effect || s.outcome == refused:
		k.broke(oneSurvivor, "the row shows a completion that never happened")
	case !s.rerun && k.firstUse == deleted && k.changeUnseen():
		k.report.tally[undoneUnseen+"deleted, and then put back"]++
	case !s.rerun && k.firstUse != stillInUse && k.firstUse != maybeDeleted:
		k.broke(nothingSilent, "a deleted row is back")
	case k.edited && len(k.runs) == 1 && !k.changeUndone() && !slices.Contains(k.edits, k.row.Edit):
		k.broke(nothingSilent, "an edit is lost")
	}
	for _, answer := range k.answers {
		if k.effectOf(answer) == "" {
			k.broke(oneSurvivor, "a client was told of run %s, which charged nothing for this key", answer)
		}
	}
	if k.quorum && len(k.charges()) > 1 {
		k.broke(quorumRunsOnce, "it ran %d times", len(k.charges()))
	}
}

// checkRanking finds a result that should have beaten the one that stands.
func (k *keyCheck) checkRanking() {
	s := k.survivor
	if s == nil || s.outcome != stored {
		return
	}
	highest := k.ledger.rank(s).to
	if s.tookOver() || s.replaced || s.rerun || k.ledger.doubtful(s) {
		// It may have written to another's row, as late as its completion, and is ranked above all that it saw there.
		highest = s.ended.Add(k.clockError())
	}
	for _, r := range k.completions() {
		// One that may have completed another's row may have that row's rank. One that left no record has no known start.
		if !r.tookOver() && !k.ledger.doubtful(r) && !k.unseen(r) && r.effect != s.effect && k.ledger.rank(r).from.After(highest) {
			k.broke(oneSurvivor, "run %s ranks above run %s, and does not stand", r.id, s.id)
		}
	}
}

// checkLosers accounts for each charge that the table does not show.
func (k *keyCheck) checkLosers() {
	for _, r := range k.charges() {
		owed, doubted := 0, k.row.state != "" && k.row.state != "completed" && (k.row.origin == r.region || k.row.Run == r.claimer)
		for _, it := range k.items {
			if it.kind == "in_doubt" {
				doubted = doubted || it.region == r.region
			} else if k.effectOf(it.loser) == r.effect {
				owed++
			}
		}
		switch {
		case k.survivor != nil && k.survivor.effect == r.effect:
		case owed == 0 && r.accepted && k.showsFinalAnswerOfLostRun():
			// An answer that names no region and no known effect goes to the only 202 that is known.
			k.report.tally[apart+"202s that were given the final answer of a lost run"]++
		case owed > 1:
			k.broke(oneSurvivor, "the charge of run %s has %d compensations", r.id, owed)
		case owed == 0 && r.outcome == stored:
			k.broke(oneSurvivor, "run %s has no compensation", r.id)
		case owed == 0 && !doubted && k.finishedByTheRunItTookOver(r):
			k.report.tally[apart+"takeovers whose row the first run completed, when neither ended in time"]++
		case owed == 0 && !doubted && !k.letThrough(r):
			k.broke(nothingSilent, "the outcome of run %s is lost, and it is not in doubt", r.id)
		}
	}
}

// letThrough is true of a run without a result that one database would also have let run beside
// another, and said nothing: the other took its row over, or ran on that row in the same database.
func (k *keyCheck) letThrough(r *run) bool {
	return slices.ContainsFunc(k.runs, func(next *run) bool {
		return next != r && next.claimer == r.claimer && (next.region == r.region || next.tookOver() && next.claimed.After(r.began))
	})
}

// finishedByTheRunItTookOver is true of a takeover whose row the first run wrote its outcome to, as it would
// on one database. Had either run's outcome reached its database within its lease, an item would be owed.
func (k *keyCheck) finishedByTheRunItTookOver(r *run) bool {
	first := k.survivor
	return first != nil && first.id == r.claimer && first.ending.After(r.claimed) &&
		k.ledger.doubtful(first) && k.ledger.doubtful(r)
}

func (k *keyCheck) checkConflicts(e evidence) {
	ran := k.runsThat(func(r *run) bool { return r.effect != "" && (r.rerun || k.firstUse == stillInUse) })
	// A run in a gap is captured late, so a promotion well after it can still keep its row and lose its capture.
	captureLost := len(ran) == 1 && k.unseen(ran[0]) && k.rewoundSince(ran[0].region)
	for region, conflicts := range e.conflicts {
		switch {
		case !conflicts[k.key] && len(effectsOf(k.completions())) > 1:
			k.broke(nothingSilent, "%s recorded no conflict", region)
		case !conflicts[k.key] || len(ran) >= 2 || k.rerunLooksLikeARace() || k.firstUseMayLast():
		case !e.rivals[k.key] && (k.rewound() || k.changeUndone() || captureLost):
			// The region came back with the row as it was before an edit. Its peers have the edit, and keep both.
			k.report.tally[undoneUnseen+"edited, and recorded as one effect in two rows"]++
			return
		default:
			k.broke(noFalseRefund, "%s recorded a conflict without a race", region)
		}
	}
}

func (k *keyCheck) count() {
	t := k.report.tally
	// A key counts only if something ran for it.
	t[keysCharged] += min(1, len(k.runsThat(func(r *run) bool { return r.effect != "" })))
	t[refunds] += len(k.refunds)
	t["answers through gateways"] += len(k.answers)
	for _, r := range k.runs {
		if r.lost && r.effect != "" && r != k.survivor && len(k.items) == 0 {
			t[apart+"charges that a promotion or restore lost before any peer heard of them"]++
		}
		if r.undone {
			t[undoneUnseen+"overwritten"]++
		}
	}
	if w := k.fork(); w != nil {
		t["keys completed again after a "+w.name]++
	}
	if len(effectsOf(k.charges())) < 2 {
		return
	}
	t[doubleRuns]++
	switch held := slices.IndexFunc(k.items, func(it item) bool { return it.state == "held" }); {
	case held >= 0 && k.items[held].kind == "in_doubt":
		t[doubleRun+"held, in doubt"]++
	case held >= 0:
		t[doubleRun+"held, "+k.items[held].reason]++
	case len(k.refunds) > 0:
		t[doubleRun+"refunded with no person"]++
		if k.survivor != nil && k.held == k.survivor.id && k.plain() {
			t[ordinaryTimeouts]++
		}
	case len(k.items) > 0:
		t[doubleRun+"queued behind a pending rival"]++
	case k.survivor == nil:
		t[doubleRun+"none completed"]++
	default:
		t[doubleRun+"one database would have allowed them"]++
	}
}
