package chaos

import (
	"strconv"
	"sync"
	"time"
)

// outcome is what the application knows of how a run ended.
type outcome int

const (
	// unconfirmed: the run never settled, or its database or gateway gave no answer.
	unconfirmed outcome = iota
	// stored: its completion was committed.
	stored
	// refused: it charged, and then found its row gone or completed by another.
	refused
	// harmless: it charged nothing, and failed or released its row.
	harmless
)

// run is one execution of the handler.
type run struct {
	id, key, region, request string
	// effect is the charge that it made, if any.
	effect string
	// rerun marks a run that came after the key's first use had been deleted or had expired.
	rerun bool
	// replaced marks a run whose claim replaced a failed or expired row.
	replaced bool
	outcome  outcome
	// Its claim was sent at began, and its outcome written between settling and ended.
	began, settling, ended time.Time
}

// ending is what became of a key's first use.
type ending int

const (
	stillInUse ending = iota
	maybeDeleted
	deleted
	expired
)

// history is all that the application did with one key.
type history struct {
	runs   []*run
	ending ending
	// blind is set if the region of the rerun may not have known the first use.
	blind bool
	// edits were sent, and edited is set if one is known to be committed.
	edits  []string
	edited bool
	// answers are the runs that clients were told of.
	answers []string
	// unanswered is set if a gateway may have claimed the key and then failed.
	unanswered bool
	quorum     bool
}

// refund is one call of the compensation webhook.
type refund struct{ item, run string }

// ledger lives outside every database, as a payment provider's does. The checker trusts nothing else.
type ledger struct {
	mu      sync.Mutex
	keys    map[string]*history
	refunds map[string][]refund
	runs    int
	// hindrances are errors of the application's SQL that no crash explains.
	hindrances []string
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
	like.began = time.Now()
	l.write(func() {
		for i, key := range keys {
			l.runs++
			like.id, like.key = strconv.Itoa(l.runs), key
			runs[i] = new(like)
		}
	})
	return runs
}

func (l *ledger) enter(runs []*run) {
	for _, r := range runs {
		l.note([]string{r.key}, func(h *history) { h.runs = append(h.runs, r) })
	}
}

// charge gives each run an effect. A provider that is passed the key gives all its runs the same.
func (l *ledger) charge(runs []*run, byKey bool) {
	l.write(func() {
		for _, r := range runs {
			if r.effect = "ch_" + r.id; byKey {
				r.effect = "ch_" + r.key
			}
		}
	})
}
