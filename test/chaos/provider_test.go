package chaos

import (
	"encoding/json"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"time"
)

const (
	// searchLag is the longest that the provider's search takes to show a charge, or its undoing.
	searchLag = lease
	// settleAfter covers a handler that charges a lease after its last write, the search's lag and a clock step.
	settleAfter    = 5 * lease
	reconcileEvery = settleAfter / 2
	pageSize       = 200
)

// charge is an effect, as the provider knows it.
type charge struct {
	id string
	// run made it. Other runs may have learnt of it since.
	run *run
	// It is pending until decided. For a run that answered 202, that is zero until the provider has given its word.
	created, decided time.Time
	fails            bool
	lag              time.Duration
	undone           time.Time
}

func (c *charge) state(at time.Time) string {
	switch {
	case c.decided.IsZero() || c.decided.After(at):
		return "pending"
	case c.fails:
		return "failed"
	case !c.undone.IsZero() && !c.undone.After(at):
		return "undone"
	}
	return "succeeded"
}

// paymentProvider serves both questions and the webhook. The ledger's lock guards it. A nil one records nothing.
type paymentProvider struct {
	ledger *ledger
	random *rand.Rand
	// all is in the order of creation.
	all   []*charge
	byKey map[string][]*charge
	// wrongUndos are the calls of the webhook that named no charge of their key that had succeeded.
	wrongUndos map[string][]string
	failure    failure
	failures   int
}

func newPaymentProvider(l *ledger, seed uint64) *paymentProvider {
	return &paymentProvider{ledger: l, random: rand.New(rand.NewPCG(seed, 1)), byKey: map[string][]*charge{}, wrongUndos: map[string][]string{}}
}

func (p *paymentProvider) find(key, id string) *charge {
	if at := slices.IndexFunc(p.byKey[key], func(c *charge) bool { return c.id == id }); at >= 0 {
		return p.byKey[key][at]
	}
	return nil
}

// record notes a run's charge, unless another run has made it. A few stay pending though the handler answers 201, and some of those fail.
func (p *paymentProvider) record(r *run) {
	if p == nil || p.find(r.key, r.effect) != nil {
		return
	}
	switch c := p.add(r.effect, r); {
	case r.accepted:
		c.decided = time.Time{}
	case p.random.IntN(20) == 0:
		c.decided, c.fails = c.created.Add(time.Duration(p.random.Int64N(int64(settleAfter*3/2)))), p.random.IntN(3) == 0
	}
}

// decline notes a charge that fails at once, and that no row will name.
func (p *paymentProvider) decline(r *run) {
	if p != nil {
		p.add("ch_"+r.id, r).fails = true
	}
}

func (p *paymentProvider) add(id string, r *run) *charge {
	now := time.Now()
	c := &charge{id: id, run: r, created: now, decided: now, lag: time.Duration(p.random.Int64N(int64(searchLag)))}
	p.all, p.byKey[r.key] = append(p.all, c), append(p.byKey[r.key], c)
	return c
}

// decide gives the provider's word on a run that answered 202.
func (p *paymentProvider) decide(r *run) {
	if p == nil {
		return
	}
	if c := p.find(r.key, r.effect); c != nil {
		c.decided, c.fails = time.Now(), r.declined
	}
}

// providerCall is the body of a question, or of a compensation.
type providerCall struct {
	Type string
	Data struct {
		ID, Cursor string
		Key        struct{ Key string }
		From, To   time.Time
		Effect     struct{ ID string }
	}
}

type listedCharge struct {
	ID       string            `json:"id"`
	State    string            `json:"state"`
	Created  time.Time         `json:"created"`
	Amount   int               `json:"amount"`
	Currency string            `json:"currency"`
	Key      map[string]string `json:"key"`
}

type providerAnswer struct {
	Effects []listedCharge `json:"effects"`
	Next    *string        `json:"next"`
	UndoID  string         `json:"undo_id,omitempty"`
}

func (p *paymentProvider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var call providerCall
	if err := json.NewDecoder(r.Body).Decode(&call); err != nil {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	var failing failure
	p.ledger.write(func() { failing = p.failure })
	failing.serve(w, func() (answer providerAnswer) {
		p.ledger.write(func() { answer = p.answer(call) })
		return answer
	})
}

func (p *paymentProvider) answer(call providerCall) providerAnswer {
	q := call.Data
	switch call.Type {
	case "effects.for_key":
		return providerAnswer{Effects: search(p.byKey[q.Key.Key], q.From)}
	case "effects.between":
		first := func(from time.Time) int {
			at, _ := slices.BinarySearchFunc(p.all, from, func(c *charge, t time.Time) int { return c.created.Compare(t) })
			return at
		}
		cursor, _ := strconv.Atoi(q.Cursor)
		rest := p.all[max(cursor, first(q.From)):first(q.To)]
		page := providerAnswer{Effects: search(rest[:min(pageSize, len(rest))], q.From)}
		if len(rest) > pageSize {
			page.Next = new(strconv.Itoa(max(cursor, first(q.From)) + pageSize))
		}
		return page
	}
	p.undo(q.ID, q.Key.Key, q.Effect.ID)
	return providerAnswer{UndoID: "re_" + q.Effect.ID}
}

// search shows each charge as it was a while ago.
func search(charges []*charge, from time.Time) []listedCharge {
	found := []listedCharge{}
	for _, c := range charges {
		asOf := time.Now().Add(-c.lag)
		if c.created.Before(from) || c.created.After(asOf) {
			continue
		}
		listed := listedCharge{c.id, c.state(asOf), c.created, 100, "usd", map[string]string{"tenant_id": tenant, "scope": scope, "key": c.run.key}}
		if c.run.request != "" {
			listed.Amount = 250
		}
		if c.run.voted {
			listed.Key["scope"] = quorumScope
		}
		found = append(found, listed)
	}
	return found
}

func (p *paymentProvider) undo(item, key, effect string) {
	c, now := p.find(key, effect), time.Now()
	if c == nil || c.state(now) == "pending" || c.fails {
		p.wrongUndos[key] = append(p.wrongUndos[key], effect)
		return
	}
	if c.undone.IsZero() {
		c.undone = now
	}
	p.ledger.noteRefund(key, refund{item, c.run.id})
}
