package chaos

import (
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"
)

// outcome is what the application knows of how a run ended.
type outcome string

const (
	// unconfirmed: the run never wrote an outcome, or its database or gateway gave no answer.
	unconfirmed outcome = "unconfirmed"
	// stored: its completion was committed.
	stored outcome = "stored"
	// refused: it charged, and then found its row gone or completed by another.
	refused outcome = "refused"
	// harmless: it charged nothing, and failed or released its row.
	harmless outcome = "harmless"
)

// run is one execution of the handler. Its times are true ones, whatever its database's clock said.
type run struct {
	id, key, region, request string
	// effect is the charge that it made, or that it learnt of from the provider.
	effect string
	// claimer is the run that claimed its row: itself, unless it took that row over.
	claimer string
	// found is the state of the row that it took over, and step the last state that it wrote before its outcome.
	found, step string
	// recovery tells recovery jobs what to do with its row.
	recovery recovery
	// rerun marks a run that came after the key's first use had been deleted or had expired.
	rerun bool
	// replaced marks a run whose claim replaced a failed or expired row.
	replaced bool
	// voted marks a run on the quorum route, whose keys have a scope of their own.
	voted bool
	// accepted marks a run that answered 202. The provider may have declined it
	// since, and final is set once that or its success has been stored.
	accepted, declined, final bool
	outcome                   outcome
	// Its claim was written between began and claimed, and its outcome between ending and ended.
	began, claimed, ending, ended time.Time
	// lost marks a run whose last write a promotion or restore lost before any peer had it.
	lost bool
	// undone marks one whose result another run overwrote while the slot was lost.
	undone bool
}

func (r *run) tookOver() bool { return r.claimer != r.id }

func (r *run) String() string {
	text := fmt.Sprintf("run %s in %s: %s, effect %q, claim %s to %s, outcome %s to %s", r.id, r.region, r.outcome, r.effect,
		clockTime(r.began), clockTime(r.claimed), clockTime(r.ending), clockTime(r.ended))
	for _, mark := range []struct {
		applies bool
		text    string
	}{
		{r.tookOver(), "took over the " + r.found + " row of run " + r.claimer}, {r.replaced, "replaced a row"}, {r.rerun, "a rerun"},
		{r.request != "", "another request"}, {r.accepted, "accepted"}, {r.declined, "declined"}, {r.final, "final"}, {r.lost, "lost"}, {r.undone, "undone"},
	} {
		if mark.applies {
			text += ", " + mark.text
		}
	}
	return text
}

func clockTime(t time.Time) string { return t.UTC().Format("15:04:05.000") }

// firstUse is what became of a key's first use.
type firstUse string

const (
	stillInUse   firstUse = ""
	maybeDeleted firstUse = "maybe deleted"
	deleted      firstUse = "deleted"
	expired      firstUse = "expired"
)

// span is a stretch of true time in one region.
type span struct {
	region   string
	from, to time.Time
}

func (s span) overlaps(other span) bool {
	return s.region == other.region && !s.to.Before(other.from) && !other.to.Before(s.from)
}

// history is all that applications and clients did with one key.
type history struct {
	runs     []*run
	firstUse firstUse
	// unaware is set if the region of the rerun may not have known the first use.
	unaware bool
	// edits were sent, and edited is set if one is known to be committed.
	edits  []string
	edited bool
	// changes are the statements that edited or deleted its completed row.
	changes []span
	// answers are the runs that gateways told clients of.
	answers []string
	// held is the run whose answer the client holds, after it gave up on an earlier attempt.
	held string
	// unanswered is set if a gateway may have claimed the key and then failed.
	unanswered         bool
	viaGateway, quorum bool
}

// refund is one call of the compensation webhook. No person takes part in a trial.
type refund struct{ item, run string }

// rewind is a promotion or a restore: its region lost what it had committed in the span.
type rewind struct {
	span
	name string
	// heard holds the runs that the peers' rows named afterwards, and whether as completed.
	heard map[string]bool
	// heardLater also has the runs that were still on their way to a peer then. Only a trial with a provider reads it.
	heardLater map[string]bool
	// rejoined is when the region had heard every peer again, or zero.
	rejoined time.Time
}

// clockStep says that for some of the span, the region's clock was wrong by an amount.
type clockStep struct {
	span
	by time.Duration
}

// gap is a span in which a region's slot was lost, or its table had yet to be compared.
type gap struct {
	span
	// resumed is when it had a slot again. This and from are by its own clock.
	resumed time.Time
	open    bool
}

// ledger lives outside every database, as a payment provider's does. With the
// faults that it notes, it is all that the checker trusts.
type ledger struct {
	mu      sync.Mutex
	keys    map[string]*history
	refunds map[string][]refund
	// runs counts the runs drafted, and charged the keys with a charge.
	runs, charged int
	// hindrances are errors of the application's SQL that no crash explains.
	hindrances []string
	rewinds    []*rewind
	clockSteps []clockStep
	// slotLosses are the faults that may have cost a region its slot.
	slotLosses []span
	gaps       []*gap
	// provider is nil unless the agents have one to ask.
	provider *paymentProvider
}

func newLedger() *ledger {
	return &ledger{keys: map[string]*history{}, refunds: map[string][]refund{}}
}

// write runs a change to the ledger, or to runs that are in it.
func (l *ledger) write(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
}

// note changes the history of each key.
func (l *ledger) note(keys []string, change func(*history)) {
	l.write(func() {
		for _, key := range keys {
			if l.keys[key] == nil {
				l.keys[key] = &history{}
			}
			change(l.keys[key])
		}
	})
}

// draft returns runs that count only once they are entered.
func (l *ledger) draft(keys []string, like run) []*run {
	runs := make([]*run, len(keys))
	like.began, like.outcome = time.Now(), unconfirmed
	l.write(func() {
		for i, key := range keys {
			l.runs++
			like.id, like.key = strconv.Itoa(l.runs), key
			like.claimer = like.id
			runs[i] = new(like)
		}
	})
	return runs
}

func (l *ledger) enter(runs []*run) {
	for _, r := range runs {
		r.claimed = time.Now()
		l.note([]string{r.key}, func(h *history) { h.runs = append(h.runs, r) })
	}
}

// provider says which charge a run gets.
type provider int

const (
	newCharge provider = iota
	// chargeByKey: the provider is passed the key, and gives all its runs the same charge.
	chargeByKey
	// earlierCharge: the run asks what became of the run that claimed its row, and charges only if that did not.
	earlierCharge
)

func (l *ledger) charge(runs []*run, how provider) {
	l.write(func() {
		for _, r := range runs {
			h := l.keys[r.key]
			if !slices.ContainsFunc(h.runs, func(r *run) bool { return r.effect != "" }) {
				l.charged++
			}
			switch claimer := h.runByID(r.claimer); {
			case how == chargeByKey:
				r.effect = "ch_" + r.key
			case how == earlierCharge && claimer != nil && claimer.effect != "":
				r.effect = claimer.effect
			default:
				r.effect = "ch_" + r.id
			}
			l.provider.record(r)
		}
	})
}

// noteRefund needs the lock. Delivery is at least once, under one id.
func (l *ledger) noteRefund(key string, call refund) {
	if !slices.Contains(l.refunds[key], call) {
		l.refunds[key] = append(l.refunds[key], call)
	}
}

func (l *ledger) keysCharged() (count int) {
	l.write(func() { count = l.charged })
	return count
}

func (h *history) runByID(id string) *run {
	if i := slices.IndexFunc(h.runs, func(r *run) bool { return r.id == id }); i >= 0 {
		return h.runs[i]
	}
	return nil
}

func (h *history) runsThat(match func(*run) bool) []*run {
	return slices.DeleteFunc(slices.Clone(h.runs), func(r *run) bool { return !match(r) })
}
