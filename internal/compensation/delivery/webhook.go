package delivery

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"time"

	"github.com/idemesh/idemesh/internal/compensation/hook"
)

// payload is a webhook's data. Receivers depend on every field.
type payload struct {
	ID       string          `json:"id"`
	Region   string          `json:"region"`
	Table    string          `json:"table"`
	Kind     string          `json:"kind"`
	Reason   string          `json:"reason"`
	Key      json.RawMessage `json:"key"`
	Loser    json.RawMessage `json:"loser"`
	Winner   json.RawMessage `json:"winner"`
	Evidence json.RawMessage `json:"evidence"`
	// Effect is there only with a provider. It is null if a person has approved an item that names none.
	Effect     json.RawMessage `json:"effect,omitempty"`
	ApprovedBy string          `json:"approved_by,omitempty"`
	Attempt    int             `json:"attempt"`

	createdAt time.Time
}

// result is how an attempt ended.
type result struct {
	// status is 0 if there was no answer.
	status     int
	retryAfter time.Duration
	// detail holds neither the URL, which may have a secret in it, nor anything of the answer but its status.
	detail string
	undoID string
}

func (r result) delivered() bool { return r.status/100 == 2 }

// gone means that the receiver wants no more webhooks.
func (r result) gone() bool { return r.status == http.StatusGone }

// holdsBackOthers returns for how long no other item may be sent, given this one's own wait.
func (r result) holdsBackOthers(wait time.Duration) time.Duration {
	switch r.status {
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusGatewayTimeout:
		return min(cmp.Or(r.retryAfter, max(wait, firstBackoff)), longestQuiet)
	case http.StatusServiceUnavailable:
		return min(r.retryAfter, longestQuiet)
	}
	return 0
}

func (r result) outcome() string {
	if r.delivered() {
		return "delivered"
	}
	return "failed"
}

// maxAnswer is how much of an answer is read for its undo_id.
const maxAnswer = 64 << 10

func post(ctx context.Context, endpoint *hook.Endpoint, item payload) result {
	answer, err := hook.Post(ctx, endpoint, item.ID, hook.Event[payload]{Type: "compensation." + item.Kind, Timestamp: item.createdAt.UTC(), Data: item}, maxAnswer)
	if err != nil {
		return result{detail: err.Error()}
	}
	r := result{status: answer.Status, retryAfter: answer.RetryAfter, detail: answer.String()}
	var receipt struct {
		UndoID string `json:"undo_id"`
	}
	switch {
	case r.delivered() && json.Unmarshal(answer.Body, &receipt) == nil && hook.IsName(receipt.UndoID):
		r.undoID = receipt.UndoID
	case r.status/100 == 3:
		r.detail += "; redirects are not followed, so set compensation.webhook.url to the final address"
	case r.gone():
		r.detail += "; nothing more is sent until this item is retried or dismissed"
	case r.retryAfter > 0 && !r.delivered():
		r.detail += "; Retry-After " + r.retryAfter.Round(time.Second).String()
	}
	return r
}
