package chaos

import "slices"

// The checks of what is owed for a key, and of what was refunded.

func (k *keyCheck) checkItem(it item) {
	if it.kind == "in_doubt" {
		k.checkDoubt(it)
		return
	}
	loser, winner := k.runByID(it.loser), k.runByID(it.winner)
	switch {
	case loser == nil || winner == nil || loser.effect == "" || winner.effect == "":
		k.broke(noFalseRefund, "item %s does not name two charges", it.id)
	case loser.region != it.region && it.state != "held":
		k.broke(noFalseRefund, "item %s is for another region's charge", it.id)
	case it.overturned && !k.thirdRun():
		k.broke(noFalseRefund, "item %s was sent, and then overturned", it.id)
	case it.overturned:
		k.report.tally["refunds that a third run overturned, with an alert"]++
	case loser.effect == winner.effect || loser.effect == k.row.Effect:
		k.broke(noFalseRefund, "item %s would undo the charge that stands", it.id)
	case loser.rerun != winner.rerun:
		if !k.firstUseMayLast() && (!k.rerunLooksLikeARace() || it.state != "held") {
			k.broke(noFalseRefund, "item %s treats a rerun as a race", it.id)
		}
	case loser.request != winner.request && it.state != "held":
		k.broke(noFalseRefund, "item %s is not held, though the requests differ", it.id)
	case (loser.request == winner.request) != (it.kind == "duplicate") && !k.rewound():
		k.broke(oneSurvivor, "item %s is of the wrong kind", it.id)
	case k.plain() && it.state != "done" && !k.heldByRestore(it) && !k.unproven(it):
		k.broke(oneSurvivor, "item %s is the plain case, and was not delivered", it.id)
	case it.state == "dead" || it.state == "queued" && !k.unanswered && !slices.ContainsFunc(k.runs, k.ledger.doubtful):
		k.broke(oneSurvivor, "item %s is stuck", it.id)
	}
}

func (k *keyCheck) checkDoubt(it item) {
	own := k.runsThat(func(r *run) bool { return r.region == it.region })
	switch {
	case it.state != "held":
		k.broke(noFalseRefund, "item %s is in doubt, and not held", it.id)
	case it.reason == "declined" && slices.ContainsFunc(own, func(r *run) bool { return r.outcome == harmless }):
		if !slices.ContainsFunc(k.runs, func(r *run) bool { return r.effect != "" }) {
			k.broke(noFalseRefund, "item %s reports a charge behind a decline, and there is none", it.id)
		}
	case !k.unanswered && !slices.ContainsFunc(own, k.ledger.doubtful):
		k.broke(noFalseRefund, "item %s is in doubt without cause", it.id)
	case k.resumed():
		k.broke(noFalseRefund, "item %s is open, though the key was resumed without a race", it.id)
	}
}

// resumed is true if the only other run died, and the survivor went on in time from all that it had written.
func (k *keyCheck) resumed() bool {
	s := k.survivor
	if s == nil || len(k.runs) != 2 || !s.tookOver() || k.ledger.doubtful(s) || k.rewound() {
		return false
	}
	first := k.runByID(s.claimer)
	return first != nil && first.ending.IsZero() && first.step == s.found
}

// plain is true of exactly two timely, final, successful completions of one request, each on a row of its own.
func (k *keyCheck) plain() bool {
	return len(k.runs) == 2 && k.runs[0].request == k.runs[1].request && !k.unanswered && !slices.ContainsFunc(k.runs, func(r *run) bool {
		return r.outcome != stored || r.replaced || r.tookOver() || k.ledger.doubtful(r) || r.accepted && (!r.final || r.declined || k.rewoundSince(r.region))
	})
}

// thirdRun is true if a run that no region could have known of may have changed a verdict.
func (k *keyCheck) thirdRun() bool {
	return len(k.runsThat(func(r *run) bool { return r.effect != "" })) > 2
}

func (k *keyCheck) rewoundSince(region string) bool {
	return slices.ContainsFunc(k.ledger.rewinds, func(w *rewind) bool { return w.region == region && w.to.After(k.first) })
}

// heldByRestore is true of an item that may have been open before its region, having lost data, had heard every peer.
func (k *keyCheck) heldByRestore(it item) bool {
	return it.state == "held" && it.reason == "restored" && slices.ContainsFunc(k.ledger.rewinds, func(w *rewind) bool {
		return w.region == it.region && (w.rejoined.IsZero() || w.rejoined.After(k.first))
	})
}

// unproven is true of an item that is held for a doubt which the key's history bears out.
func (k *keyCheck) unproven(it item) bool {
	switch it.reason {
	case "loser_answered":
		return k.viaGateway
	case "unseen_write":
		return k.anyUnseen()
	case "order_unknown":
		// The agents go by the last difference that they measured until a link has been sound for a while, which may be never.
		skew, a, b := k.ledger.widestSkew(), k.runs[0], k.runs[1]
		return skew > 0 && a.began.Sub(b.began).Abs() <= skew+k.clockError()+a.claiming()+b.claiming()
	}
	return false
}

func (k *keyCheck) checkRefunds() {
	for i, call := range k.refunds {
		r := k.runByID(call.run)
		at := slices.IndexFunc(k.items, func(it item) bool { return it.id == call.item })
		switch {
		case r == nil || r.effect == "":
			k.broke(noFalseRefund, "run %s was refunded, and charged nothing for this key", call.run)
		case slices.ContainsFunc(k.refunds[:i], func(earlier refund) bool { return earlier.item != call.item && k.effectOf(earlier.run) == r.effect }):
			k.broke(oneSurvivor, "the charge of run %s was refunded twice", call.run)
		case r.declined || k.survivor != nil && k.survivor.declined:
			k.broke(noFalseRefund, "run %s was refunded, though one of the payments was declined", call.run)
		case r.lost || at >= 0 && k.items[at].overturned:
			// Its item went with it, or checkItem has judged the alert.
		case r.effect == k.row.Effect:
			k.broke(noFalseRefund, "the charge that stands was refunded, as run %s", call.run)
		case at < 0:
			k.broke(noFalseRefund, "run %s was refunded, and nothing is owed for it", call.run)
		}
	}
	for _, it := range k.items {
		if it.state == "done" && !slices.ContainsFunc(k.refunds, func(call refund) bool { return call.item == it.id }) {
			k.broke(oneSurvivor, "item %s is done, and the receiver never saw it", it.id)
		}
	}
}

// checkClientsAnswer fails if the charge that a client was told of has been refunded, unless a rival rightly ranks above it.
func (k *keyCheck) checkClientsAnswer() {
	held := k.runByID(k.held)
	if held == nil || !slices.ContainsFunc(k.refunds, func(call refund) bool { return k.effectOf(call.run) == held.effect }) {
		return
	}
	const refunded = apart + "clients' answers refunded "
	for _, rival := range k.runsThat(func(r *run) bool { return r.effect != "" && r.effect != held.effect }) {
		switch {
		case k.ledger.rank(rival).to.Before(k.ledger.rank(held).from):
			continue
		case rival.claimed.Before(held.began):
			k.report.tally[refunded+"because a clock step reordered the starts"]++
		case k.viaGateway:
			k.report.tally[refunded+"because a gateway may have started the abandoned attempt after the retry"]++
		default:
			continue
		}
		return
	}
	k.broke(answerStands, "the client holds the answer of run %s, which was refunded", held.id)
}
