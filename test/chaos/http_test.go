package chaos

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/config"
)

const (
	routedPath   = "/routed"
	enforcedPath = "/enforced"
	quorumPath   = "/quorum"
)

var routes = []config.Route{
	{Match: "POST " + routedPath, Scope: scope, Mode: config.ModeRoute},
	{Match: "POST " + enforcedPath, Scope: scope, Mode: config.ModeEnforce},
	{Match: "POST " + quorumPath, Scope: "vote", Mode: config.ModeEnforce, Consistency: config.ConsistencyQuorum},
}

// receipt is a payment's answer, and the response column of its row.
type receipt struct {
	Run    string `json:"run"`
	Effect string `json:"charge_id"`
	Edit   string `json:"edit,omitempty"`
}

// ServeHTTP is the upstream of the region's gateway.
func (a *application) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	ctx, keys := context.WithoutCancel(r.Context()), []string{r.Header.Get("Idempotency-Key")}
	w.Header().Set("Content-Type", "application/json")
	if r.URL.Path != routedPath {
		// The gateway keeps the row, so only a replay can confirm this run.
		runs := a.ledger.draft(keys, run{region: a.region})
		a.ledger.enter(runs)
		a.ledger.charge(runs, false)
		w.WriteHeader(http.StatusCreated)
		_ = json.NewEncoder(w).Encode(receipt{Run: runs[0].id, Effect: runs[0].effect})
		return
	}
	a.pay(ctx, keys, run{}, day)
	answers, _ := a.keys(ctx, "SELECT response::text FROM idempotency_keys t WHERE "+ours+" AND t.state = 'completed'", keys)
	if len(answers) == 0 {
		w.WriteHeader(http.StatusConflict)
		return
	}
	w.WriteHeader(http.StatusCreated)
	_, _ = io.WriteString(w, answers[0])
}

// A client that reused connections would resend on its own.
var client = http.Client{Timeout: 3 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}

// post is a client's request to the region's gateway.
func (a *application) post(ctx context.Context, path, key string) {
	answer, err := a.send(ctx, path, key)
	a.ledger.note([]string{key}, func(h *history) {
		h.quorum = path == quorumPath
		if err != nil || answer.Run == "" {
			h.unanswered = h.unanswered || path != routedPath
			return
		}
		for _, r := range h.runs {
			if r.id == answer.Run && r.outcome == unconfirmed && slices.Contains(h.answers, r.id) {
				r.outcome, r.settling, r.ended = stored, r.began, time.Now()
			}
		}
		h.answers = append(h.answers, answer.Run)
	})
}

func (a *application) send(ctx context.Context, path, key string) (answer receipt, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, a.gateway+path, strings.NewReader(`{"cents":100}`))
	if err != nil {
		return answer, err
	}
	request.Header.Set("Idempotency-Key", key)
	request.Header.Set("X-Tenant", tenant)
	response, err := client.Do(request)
	if err != nil {
		return answer, err
	}
	defer response.Body.Close()
	return answer, json.NewDecoder(response.Body).Decode(&answer)
}

// ServeHTTP receives compensations.
func (l *ledger) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var event struct {
		Data struct {
			ID    string
			Key   struct{ Key string }
			Loser struct{ Row struct{ Response receipt } }
		}
	}
	if err := json.NewDecoder(r.Body).Decode(&event); err != nil {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	key, call := event.Data.Key.Key, refund{event.Data.ID, event.Data.Loser.Row.Response.Run}
	l.write(func() {
		// Delivery is at least once, under one id.
		if !slices.Contains(l.refunds[key], call) {
			l.refunds[key] = append(l.refunds[key], call)
		}
	})
}
