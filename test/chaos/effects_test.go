package chaos

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// The checks of a trial with a provider. They go by the provider's own record of charges, so a lost row excuses nothing.

// paid is true of a charge that has succeeded, and is not undone.
func (c *charge) paid() bool { return !c.fails && c.undone.IsZero() }

func (c *charge) String() string {
	text := fmt.Sprintf("%s made %s, %s", c.id, clockTime(c.created), c.state(time.Now()))
	if !c.undone.IsZero() {
		text += " at " + clockTime(c.undone)
	}
	return text
}

func those[T any](all []T, match func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(all), func(one T) bool { return !match(one) })
}

func (k *keyCheck) chargeOf(effect string) *charge { return k.ledger.provider.find(k.key, effect) }

// use returns the charges of the key's first use, or of its deliberate second one.
func (k *keyCheck) use(rerun bool) []*charge {
	return those(k.ledger.provider.byKey[k.key], func(c *charge) bool { return c.run.rerun == rerun && c.run.effect != "" })
}

func (it item) open() bool { return it.state != "done" && it.state != "dismissed" }

func (k *keyCheck) checkEffects() {
	for _, effect := range k.ledger.provider.wrongUndos[k.key] {
		k.broke(noFalseRefund, "%q was to be undone, and is no charge of this key that has succeeded", effect)
	}
	for _, rerun := range []bool{false, true} {
		use := k.use(rerun)
		for _, c := range use {
			if c.paid() {
				k.checkPaid(c, use)
			} else if !c.fails {
				k.checkUndone(c, use)
			}
			if items := those(k.items, func(it item) bool { return it.effect == c.id && it.state != "dismissed" }); len(items) > 1 {
				k.broke(oneEffect, "%s has %d items", c.id, len(items))
			}
		}
	}
	for _, it := range k.items {
		k.checkEffectsItem(it)
	}
}

// checkPaid requires that a row names the charge, or did so until its use ended, or else that the charge has an open item.
func (k *keyCheck) checkPaid(c *charge, use []*charge) {
	r := c.run
	named := !r.lost && !r.ending.IsZero() && r.outcome != refused || slices.ContainsFunc(k.ledger.rewinds, func(w *rewind) bool { return w.heardLater[r.id] })
	ended := !r.rerun && k.firstUse != stillInUse && len(use) == 1 && named
	switch {
	case ended && r.lost:
		k.report.tally["results that reached a peer only after their database was lost, and whose keys then ended"]++
	case c.id == k.row.Effect, ended:
	case !slices.ContainsFunc(k.items, func(it item) bool { return it.effect == c.id && it.open() }):
		k.broke(oneEffect, "%s does not stand, and is neither undone nor reported", c.id)
	case r.lost:
		k.report.tally[lostCharges+"held"]++
	}
}

func (k *keyCheck) checkUndone(c *charge, use []*charge) {
	left, standing := those(k.ledger.provider.byKey[k.key], (*charge).paid), k.chargeOf(k.row.Effect)
	calls := those(k.refunds, func(call refund) bool { return call.run == c.run.id })
	switch {
	case len(left) == 0:
		k.broke(lastEffectStays, "%s was undone, and no other charge is left", c.id)
	case standing == c:
		k.broke(noFalseRefund, "%s was undone, and the row names it", c.id)
	case len(calls) > 1:
		k.broke(oneEffect, "%s was undone under %d ids", c.id, len(calls))
	case !slices.ContainsFunc(left, func(kept *charge) bool { return kept.run.request == c.run.request }):
		k.broke(noFalseRefund, "%s was undone, though the requests differ", c.id)
	case slices.ContainsFunc(use, (*charge).paid):
		if c.run.lost {
			k.report.tally[lostCharges+"undone"]++
		}
	case k.firstUseMayLast():
		k.report.tally[apart+"first uses that were undone, as a fault hid their end"]++
	default:
		k.broke(lastEffectStays, "%s was undone, and only a charge of the key's other use is left", c.id)
	}
}

func (k *keyCheck) checkEffectsItem(it item) {
	c, standing := k.chargeOf(it.effect), k.chargeOf(k.row.Effect)
	switch {
	case it.state == "dismissed":
	case it.state == "done":
		if c == nil || c.undone.IsZero() {
			k.broke(oneEffect, "item %s is done, and its effect is not undone", it.id)
		}
	case it.state != "held" && !k.unanswered && !slices.ContainsFunc(k.runs, k.ledger.doubtful):
		k.broke(oneEffect, "item %s is stuck", it.id)
	case it.effect == "":
		// Only these leave something to do that is not about one effect.
		if it.reason != "declined" && !k.viaGateway {
			k.broke(oneEffect, "item %s names no effect, and was not closed", it.id)
		}
	case c == nil || !c.paid() || c == standing:
		k.broke(noFalseRefund, "item %s is open, and its effect stands or has not been paid", it.id)
	case it.reason == "not_told" && standing != nil && standing.paid() && standing.run.rerun == c.run.rerun:
		k.broke(oneEffect, "item %s is held as not_told, though a charge stands", it.id)
	case k.plain() && k.firstUse == stillInUse && standing != nil && standing.paid() && !k.unproven(it):
		k.broke(oneEffect, "item %s is the plain case, and was not delivered", it.id)
	}
}

// countEffects says how each double run ended. A key with several open items counts under the one that the provider should have settled.
func (k *keyCheck) countEffects() {
	t, use, open := k.report.tally, k.use(false), those(k.items, item.open)
	t[keysCharged] += min(1, len(use)+len(k.use(true)))
	t[refunds] += len(k.refunds)
	avoidable := those(open, func(it item) bool { return it.reason != "not_told" && !strings.HasPrefix(it.reason, "different_") })
	open = append(avoidable, open...)
	if len(use) < 2 {
		if len(open) > 0 {
			t["other keys left for a person: "+open[0].reason]++
		}
		return
	}
	t[doubleRuns]++
	count := func(name string) {
		t[name]++
		if !k.rewound() && !k.anyUnseen() {
			t[name+withNothingLost]++
		}
	}
	switch {
	case len(open) == 0 && len(k.refunds) > 0:
		t[doubleRun+"undone with no person"]++
	case len(open) == 0:
		t[doubleRun+"closed with no person, as at most one had succeeded"]++
	case len(avoidable) == 0:
		t[doubleRun+"held, "+open[0].reason]++
		return
	default:
		t[doubleRun+"held, "+open[0].reason]++
		count(leftForAPerson)
	}
	count(settleable)
}
