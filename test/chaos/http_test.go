package chaos

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/config"
)

const (
	routedPath   = "/routed"
	enforcedPath = "/enforced"
	quorumPath   = "/quorum"
	quorumScope  = "vote"
)

var routes = []config.Route{
	{Match: "POST " + routedPath, Scope: scope, Mode: config.ModeRoute},
	{Match: "POST " + enforcedPath, Scope: scope, Mode: config.ModeEnforce},
	{Match: "POST " + quorumPath, Scope: quorumScope, Mode: config.ModeEnforce, Consistency: config.ConsistencyQuorum},
}

// receipt is a payment's answer, and the response column of its row.
type receipt struct {
	Run    string `json:"run"`
	Effect string `json:"charge_id"`
	Edit   string `json:"edit,omitempty"`
}

// call is a client's request. Its headers, which are not in its fingerprint, direct the upstream.
type call struct {
	path, key string
	// work is how long the upstream takes, and accept has it answer 202.
	work   time.Duration
	accept bool
}

// ServeHTTP is the upstream of the region's gateway.
func (a *application) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	ctx, keys := context.WithoutCancel(r.Context()), []string{r.Header.Get("Idempotency-Key")}
	work, _ := time.ParseDuration(r.Header.Get("X-Work"))
	w.Header().Set("Content-Type", "application/json")
	if r.URL.Path == routedPath {
		completeAfter(ctx, work, a, a.start(ctx, keys, run{}, day), ifUnfinished)()
		if id := a.results(ctx, keys)[keys[0]]; id != "" {
			w.WriteHeader(http.StatusCreated)
			_ = json.NewEncoder(w).Encode(receipt{Run: id})
		} else {
			w.WriteHeader(http.StatusConflict)
		}
		return
	}
	// The gateway keeps the row. It claimed it after the client sent this, and only a replay can confirm the outcome.
	runs := a.ledger.draft(keys, run{region: a.region, voted: r.URL.Path == quorumPath, accepted: r.Header.Get("X-Accept") == "true"})
	runs[0].began, _ = time.Parse(time.RFC3339Nano, r.Header.Get("X-Sent"))
	a.ledger.enter(runs)
	a.ledger.charge(runs, newCharge)
	time.Sleep(work)
	if runs[0].accepted {
		w.WriteHeader(http.StatusAccepted)
	} else {
		w.WriteHeader(http.StatusCreated)
	}
	_ = json.NewEncoder(w).Encode(receipt{Run: runs[0].id, Effect: runs[0].effect})
}

// A client that reused connections would resend on its own.
var client = http.Client{Timeout: 3 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}

// post is a client's request to the region's gateway. It returns the run that the answer names, if any.
func (a *application) post(ctx context.Context, c call) string {
	var answer receipt
	_, body := send(ctx, a.gateway+c.path, `{"cents":100}`, http.Header{
		"Idempotency-Key": {c.key}, "X-Tenant": {tenant},
		"X-Sent": {time.Now().Format(time.RFC3339Nano)}, "X-Work": {c.work.String()}, "X-Accept": {strconv.FormatBool(c.accept)},
	})
	_ = json.Unmarshal(body, &answer) // Any other answer names no run.
	a.ledger.note([]string{c.key}, func(h *history) {
		h.viaGateway, h.quorum = true, c.path == quorumPath
		if answer.Run == "" {
			h.unanswered = h.unanswered || c.path != routedPath
			return
		}
		if r := h.runByID(answer.Run); r != nil && r.outcome == unconfirmed && slices.Contains(h.answers, r.id) {
			r.outcome, r.ending, r.ended = stored, r.began, time.Now()
		}
		h.answers = append(h.answers, answer.Run)
	})
	return answer.Run
}

// postFinal gives the region's agent the provider's word on an accepted run.
func (a *application) postFinal(ctx context.Context, r *run, status int) {
	var body string
	a.ledger.write(func() {
		r.declined = status >= 400
		a.ledger.provider.decide(r)
		body = fmt.Sprintf(`{"tenant": %q, "scope": %q, "key": %q, "status": %d, "json": {"run": %q, "charge_id": %q}}`,
			tenant, scope, r.key, status, r.id, r.effect)
	})
	answered, _ := send(ctx, a.agent+"/v1/keys/finish", body, http.Header{"Content-Type": {"application/json"}})
	a.ledger.write(func() { r.final = answered == http.StatusNoContent })
}

// send returns the status 0 if there was no whole answer.
func send(ctx context.Context, url, body string, header http.Header) (status int, answer []byte) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, strings.NewReader(body))
	if err != nil {
		panic(err)
	}
	request.Header = header
	response, err := client.Do(request)
	if err != nil {
		return 0, nil
	}
	defer response.Body.Close()
	if answer, err = io.ReadAll(response.Body); err != nil {
		return 0, nil
	}
	return response.StatusCode, answer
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
	l.write(func() { l.noteRefund(event.Data.Key.Key, refund{event.Data.ID, event.Data.Loser.Row.Response.Run}) })
}
