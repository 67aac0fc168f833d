package chaos

import (
	"fmt"
	"slices"
	"time"
)

// What the faults in the ledger mean for a run. Each allowance of the checker comes from here, and
// holds only for the runs that a fault overlapped, in the region that it struck.

// life is from a run's claim to its last write that the application knows of.
func (r *run) life() span { return span{r.region, r.began, latest(r.claimed, r.ended)} }

func (r *run) claiming() time.Duration { return r.claimed.Sub(r.began) }

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// rewindOf returns the promotion or restore that may have undone a write in the span, or nil.
func (l *ledger) rewindOf(s span) *rewind {
	if i := slices.IndexFunc(l.rewinds, func(w *rewind) bool { return w.overlaps(s) }); i >= 0 {
		return l.rewinds[i]
	}
	return nil
}

// wasLost reports whether nothing is left of a run's result, or of its claim if it stored none.
func (l *ledger) wasLost(r *run) bool {
	if r.outcome == stored {
		w := l.rewindOf(span{r.region, r.ending, r.ended})
		return w != nil && !w.heard[r.id]
	}
	w := l.rewindOf(span{r.region, r.began, r.claimed})
	if w == nil {
		return false
	}
	_, heard := w.heard[r.id]
	return !heard
}

// clockError returns the least and the most by which a region's clock was wrong in the span.
func (l *ledger) clockError(s span) (least, most time.Duration) {
	for _, step := range l.clockSteps {
		if step.overlaps(s) {
			least, most = min(least, step.by), max(most, step.by)
		}
	}
	return least, most
}

// widestSkew is the most by which two clocks can have differed in the trial.
func (l *ledger) widestSkew() time.Duration {
	var least, most time.Duration
	for _, step := range l.clockSteps {
		least, most = min(least, step.by), max(most, step.by)
	}
	return most - least
}

// doubtful is true of a run whose outcome its region may have failed to learn in time, or may have forgotten.
func (l *ledger) doubtful(r *run) bool {
	least, most := l.clockError(r.life())
	return r.outcome == unconfirmed || r.ended.Sub(r.began)+most-least >= lease || l.rewindOf(r.life()) != nil || l.captureLost(r)
}

// captureLost is true of a run that a promotion or restore kept in the table, but may have taken out of the ledger.
// Its claim can then come back from a peer, and nothing proves that the row in the table is how that ended.
func (l *ledger) captureLost(r *run) bool {
	return slices.ContainsFunc(l.gaps, func(g *gap) bool {
		lost := l.withoutWAL(g)
		return lost.overlaps(r.life()) && slices.ContainsFunc(l.rewinds, func(w *rewind) bool { return w.overlaps(lost) && w.to.After(r.began) })
	})
}

// rank bounds the time by which a run's result is ranked: its start, on its database's clock.
func (l *ledger) rank(r *run) span {
	s := span{r.region, r.began, r.claimed}
	least, most := l.clockError(s)
	s.from, s.to = s.from.Add(least), s.to.Add(most)
	return s
}

// withoutWAL is the part of a gap of which no record is left, in true time.
func (l *ledger) withoutWAL(g *gap) span {
	_, ahead := l.clockError(span{g.region, g.from.Add(-largestStep), g.from})
	behind, _ := l.clockError(span{g.region, g.resumed, g.resumed.Add(largestStep)})
	return span{g.region, g.from.Add(-ahead), g.resumed.Add(-behind)}
}

// gapOf returns a gap that may hide a write in the span, to a row that was there at since. It is nil if there is none.
// Until the table has been compared, nobody knows what an older row held before such a write.
func (l *ledger) gapOf(s span, since time.Time) *gap {
	for _, g := range l.gaps {
		if lost := l.withoutWAL(g); since.Before(lost.to) && s.overlaps(span{g.region, lost.from, latest(lost.to, g.to)}) {
			return g
		}
	}
	return nil
}

// unseen is true of a run that may have written while its region's slot was lost.
func (k *keyCheck) unseen(r *run) bool { return k.ledger.gapOf(r.life(), k.first) != nil }

// changeUnseen is set if an edit or a deletion may have been made while the slot was lost.
func (k *keyCheck) changeUnseen() bool {
	return slices.ContainsFunc(k.changes, func(s span) bool { return k.ledger.gapOf(s, k.first) != nil })
}

func (k *keyCheck) anyUnseen() bool { return slices.ContainsFunc(k.runs, k.unseen) || k.changeUnseen() }

// wasUndone is true of a result that left no record, and that another run in its region may have overwritten before the table was compared.
func (k *keyCheck) wasUndone(r *run) bool {
	return r.outcome == stored && slices.ContainsFunc(k.ledger.gaps, func(g *gap) bool {
		return k.ledger.withoutWAL(g).overlaps(span{r.region, r.ending, r.ended}) && slices.ContainsFunc(k.runs, func(next *run) bool {
			return next != r && next.region == r.region && next.outcome != refused && next.outcome != harmless &&
				next.ended.After(r.ending) && next.ending.Before(g.to)
		})
	})
}

// faultsIn describes the faults that change what is promised of a write in the span.
func (l *ledger) faultsIn(s span) (text string) {
	if w := l.rewindOf(s); w != nil {
		text += fmt.Sprintf("; a %s lost %s to %s", w.name, clockTime(w.from), clockTime(w.to))
	}
	if g := l.gapOf(s, time.Time{}); g != nil {
		text += fmt.Sprintf("; no slot from %s to %s, compared by %s", clockTime(g.from), clockTime(g.resumed), clockTime(g.to))
	}
	if least, most := l.clockError(s); least != most {
		text += fmt.Sprintf("; the clock was wrong by %v", least+most)
	}
	return text
}

// inAnyRegion reports whether holds is true of the key's time in one of the regions that ran it.
func (k *keyCheck) inAnyRegion(holds func(span) bool) bool {
	return slices.ContainsFunc(k.runs, func(r *run) bool { return holds(span{r.region, k.first, k.last}) })
}

func (k *keyCheck) rewound() bool {
	return k.inAnyRegion(func(s span) bool { return k.ledger.rewindOf(s) != nil })
}

// clockError is the most by which two clocks differed while the key was in use.
func (k *keyCheck) clockError() (apart time.Duration) {
	for _, step := range k.ledger.clockSteps {
		if step.overlaps(span{step.region, k.first, k.last}) {
			apart += step.by.Abs()
		}
	}
	return apart
}

// changeUndone is set if a promotion or restore may have lost an edit or a deletion.
func (k *keyCheck) changeUndone() bool {
	return slices.ContainsFunc(k.changes, func(s span) bool { return k.ledger.rewindOf(s) != nil })
}

// showsFinalAnswerOfLostRun is true if the row names an accepted run whose own row a promotion or restore
// lost. That answer may itself be how a peer heard of the run.
func (k *keyCheck) showsFinalAnswerOfLostRun() bool {
	s := k.survivor
	return k.viaGateway && s != nil && s.accepted && len(k.items) == 0 && k.ledger.rewindOf(span{s.region, s.began, s.claimed}) != nil
}

// fork returns the promotion or restore after which a run completed a row whose first completion a peer had heard, or nil.
func (k *keyCheck) fork() *rewind {
	for _, r := range k.runs {
		w := k.ledger.rewindOf(r.life())
		if w != nil && r.outcome == stored && !r.lost && slices.ContainsFunc(k.runs, func(again *run) bool {
			return again != r && again.claimer == r.claimer && again.region == r.region && again.ended.After(w.to)
		}) {
			return w
		}
	}
	return nil
}

func (k *keyCheck) tookFromAnotherRegion(r *run) bool {
	claimer := k.runByID(r.claimer)
	return claimer != nil && claimer.region != r.region
}

// kind names the key's history by what is hardest in it.
func (k *keyCheck) kind() string {
	switch w := k.fork(); {
	case w != nil:
		return w.name
	case k.anyUnseen():
		return lostSlot
	case slices.ContainsFunc(k.runs, k.tookFromAnotherRegion):
		return takenOver
	case slices.ContainsFunc(k.runs, (*run).tookOver):
		return retaken
	case slices.ContainsFunc(k.runs, func(r *run) bool { return r.accepted }):
		return accepted
	case k.held != "":
		return timeout
	}
	return other
}
