package clients

import (
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// searchLag is how long a change takes to reach the stand-in's search.
const searchLag = time.Second

type stripeRefund struct {
	ID     string `json:"id"`
	Amount int    `json:"amount"`
	Status string `json:"status"`
}

// intent is a PaymentIntent as of one moment.
type intent struct {
	ID       string            `json:"id"`
	Status   string            `json:"status"`
	Created  int64             `json:"created"`
	Amount   int               `json:"amount"`
	Currency string            `json:"currency"`
	Metadata map[string]string `json:"metadata"`

	disputed bool
	refunds  []stripeRefund
	at       time.Time
}

func (i intent) left() int {
	left := i.Amount
	for _, refund := range i.refunds {
		if refund.Status != "failed" {
			left -= refund.Amount
		}
	}
	return left
}

type stripeList[T any] struct {
	Object  string `json:"object"`
	Data    []T    `json:"data"`
	HasMore bool   `json:"has_more"`
}

// shown has the charge as an id, unless the request expands it.
func (i intent) shown(r *http.Request, prefix string) json.RawMessage {
	charge := marshal("ch_" + i.ID)
	if r.FormValue("expand[0]") == prefix+"latest_charge.refunds" {
		charge = fmt.Appendf(nil, `{"disputed": %t, "refunds": %s}`, i.disputed, marshal(stripeList[stripeRefund]{Object: "list", Data: append([]stripeRefund{}, i.refunds...)}))
	}
	received := 0
	if i.Status == "succeeded" {
		received = i.Amount
	}
	return marshal(struct {
		intent
		Received int             `json:"amount_received"`
		Charge   json.RawMessage `json:"latest_charge"`
	}{i, received, charge})
}

func marshal[T any](value T) json.RawMessage {
	text, _ := json.Marshal(value)
	return text
}

// standIn is the part of Stripe's API that the recipe uses. Its times are whole seconds, and its search lags, ignores case and may stall.
type standIn struct {
	sync.Mutex
	// ids are in the order of creation, and so is each history.
	ids       []string
	histories map[string][]intent
	// stalledAt, if set, is the last moment that the search knows.
	stalledAt time.Time
	// refunded has the payment of each refund that the API has made, and answers what each idempotency key got.
	refunded []string
	answers  map[string]json.RawMessage
	limited  bool
}

func newStandIn() *standIn {
	return &standIn{histories: map[string][]intent{}, answers: map[string]json.RawMessage{}}
}

func (s *standIn) now(id string) intent { return s.histories[id][len(s.histories[id])-1] }

func (s *standIn) store(i intent) {
	if s.histories[i.ID] == nil {
		s.ids = append(s.ids, i.ID)
	}
	i.at = time.Now()
	s.histories[i.ID] = append(s.histories[i.ID], i)
}

// change does what a bank or a person would.
func (s *standIn) change(id string, edit func(*intent)) {
	s.Lock()
	defer s.Unlock()
	i := s.now(id)
	edit(&i)
	s.store(i)
}

func (s *standIn) stallSearch(at time.Time) {
	s.Lock()
	defer s.Unlock()
	s.stalledAt = at
}

func (s *standIn) refundedPayments() string {
	s.Lock()
	defer s.Unlock()
	return fmt.Sprint(slices.Sorted(slices.Values(s.refunded)))
}

func (s *standIn) handler() http.Handler {
	routes := http.NewServeMux()
	for pattern, serve := range map[string]func(*http.Request) (int, json.RawMessage){
		"POST /v1/payment_intents": s.create, "GET /v1/payment_intents": s.list, "GET /v1/payment_intents/search": s.search,
		"GET /v1/payment_intents/{id}": s.retrieve, "POST /v1/refunds": s.refund,
	} {
		routes.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			s.Lock()
			defer s.Unlock()
			status, body := serve(r)
			w.WriteHeader(status)
			_, _ = w.Write(body)
		})
	}
	return routes
}

func stripeError(status int, code string) (int, json.RawMessage) {
	return status, fmt.Appendf(nil, `{"error": {"type": "invalid_request_error", "code": %q, "message": %[1]q}}`, code)
}

func (s *standIn) create(r *http.Request) (int, json.RawMessage) {
	i := intent{ID: fmt.Sprint("pi_", len(s.ids)), Status: "succeeded", Created: time.Now().Unix(), Currency: r.FormValue("currency"), Metadata: map[string]string{}}
	i.Amount, _ = strconv.Atoi(r.FormValue("amount"))
	for name, values := range r.Form {
		if name, ok := strings.CutPrefix(name, "metadata["); ok && values[0] != "" {
			i.Metadata[strings.TrimSuffix(name, "]")] = values[0]
		}
	}
	s.store(i)
	return http.StatusOK, i.shown(r, "")
}

func (s *standIn) retrieve(r *http.Request) (int, json.RawMessage) {
	return http.StatusOK, s.now(r.PathValue("id")).shown(r, "")
}

func (s *standIn) list(r *http.Request) (int, json.RawMessage) {
	from, badFrom := strconv.ParseInt(r.FormValue("created[gte]"), 10, 64)
	to, badTo := strconv.ParseInt(r.FormValue("created[lt]"), 10, 64)
	limit, _ := strconv.Atoi(r.FormValue("limit"))
	if badFrom != nil || badTo != nil || limit > 100 {
		return stripeError(http.StatusBadRequest, "parameter_invalid_integer")
	}
	older := s.ids
	if after := r.FormValue("starting_after"); after != "" {
		older = s.ids[:slices.Index(s.ids, after)]
	}
	page := stripeList[json.RawMessage]{Object: "list", Data: []json.RawMessage{}}
	for _, id := range slices.Backward(older) {
		if i := s.now(id); i.Created >= from && i.Created < to {
			if page.HasMore = len(page.Data) == limit; page.HasMore {
				break
			}
			page.Data = append(page.Data, i.shown(r, "data."))
		}
	}
	return http.StatusOK, marshal(page)
}

var searchQuery = regexp.MustCompile(`^metadata\["(\w+)"\]:"([^"\\]*)" AND created>=(\d+)$`)

func (s *standIn) search(r *http.Request) (int, json.RawMessage) {
	clauses := searchQuery.FindStringSubmatch(r.FormValue("query"))
	if clauses == nil {
		return stripeError(http.StatusBadRequest, "query_invalid")
	}
	if !s.limited {
		s.limited = true
		return stripeError(http.StatusTooManyRequests, "rate_limit")
	}
	from, _ := strconv.ParseInt(clauses[3], 10, 64)
	indexed := time.Now().Add(-searchLag)
	if !s.stalledAt.IsZero() && s.stalledAt.Before(indexed) {
		indexed = s.stalledAt
	}
	page := stripeList[json.RawMessage]{Object: "search_result", Data: []json.RawMessage{}}
	for _, id := range slices.Backward(s.ids) {
		known := slices.DeleteFunc(slices.Clone(s.histories[id]), func(i intent) bool { return i.at.After(indexed) })
		if len(known) > 0 && known[0].Created >= from && strings.EqualFold(known[0].Metadata[clauses[1]], clauses[2]) {
			page.Data = append(page.Data, known[len(known)-1].shown(r, "data."))
		}
	}
	return http.StatusOK, marshal(page)
}

func (s *standIn) refund(r *http.Request) (int, json.RawMessage) {
	key, i := r.Header.Get("Idempotency-Key"), s.now(r.FormValue("payment_intent"))
	switch {
	case s.answers[key] != nil:
		return http.StatusOK, s.answers[key]
	case i.Status != "succeeded" || i.disputed || i.left() == 0:
		return stripeError(http.StatusBadRequest, "charge_not_refundable")
	}
	refund := stripeRefund{ID: fmt.Sprintf("re_%s_%d", i.ID, i.left()), Amount: i.left(), Status: "pending"}
	i.refunds = append(i.refunds, refund)
	s.store(i)
	s.refunded, s.answers[key] = append(s.refunded, i.ID), marshal(refund)
	return http.StatusOK, s.answers[key]
}
