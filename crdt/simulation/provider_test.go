package simulation

import (
	"maps"
	"slices"

	"github.com/idemesh/idemesh/crdt"
)

// checkSettlement asks a provider that knows every charge, and checks what may be undone with no person after a lost slot.
func (w *world) checkSettlement() {
	for _, r := range w.regions {
		w.checkSettlementIn(r)
	}
}

func (w *world) checkSettlementIn(r *region) {
	// An agent leaves out the effects whose rows it has forgotten or retired, and a restore can hide the end of a use.
	if !w.style.gaps || w.style.expiring || w.style.restores || w.adopted || len(r.past) > 0 {
		return
	}
	q := crdt.Inquiry{Heard: crdt.Never, SettleAfter: w.now - epoch}
	for _, member := range w.regions {
		q.Regions = append(q.Regions, member.name)
		if gap := member.at.Gap; gap.From != gap.Until {
			q.Blind = max(q.Blind, gap.Until)
		}
	}
	for _, v := range r.entry.Versions {
		q.Versions = append(q.Versions, v.Version)
	}
	for _, it := range r.items {
		q.Late = append(q.Late, it.evidence...)
	}
	for _, effect := range slices.Sorted(maps.Keys(w.charges)) {
		q.Effects = append(q.Effects, crdt.Effect{ID: effect, State: crdt.EffectSucceeded, Created: w.charges[effect].made})
	}
	for _, f := range r.rules.Settle(q).Findings {
		// A client that was answered 503 holds no charge.
		if f.Owner == r.name && f.Reason == crdt.Proven && w.charges[f.Effect.ID].status < 500 {
			w.tell(r, "the provider proves %q, for %q", f.Effect.ID, f.Standing.ID)
			w.checkRace(f.Effect.ID, f.Standing.ID)
		}
	}
}
