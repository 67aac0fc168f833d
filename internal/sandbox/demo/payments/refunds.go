package payments

import (
	"encoding/json"
	"io"
	"net/http"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
)

// compensationEvent is the part of the webhook that the application needs.
type compensationEvent struct {
	Data struct {
		Loser struct {
			Row struct {
				Response Charge `json:"response"`
			} `json:"row"`
		} `json:"loser"`
	} `json:"data"`
}

// serveRefund is the usual recipe for a webhook: verify it, then store its id
// together with its effect, so that a repeat does nothing.
func (app *App) serveRefund(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<20))
	verifier, badSecret := standardwebhooks.NewWebhook(app.WebhookSecret)
	var event compensationEvent
	if err != nil || badSecret != nil || verifier.Verify(body, r.Header) != nil || json.Unmarshal(body, &event) != nil {
		http.Error(w, "This is not a signed compensation.", http.StatusBadRequest)
		return
	}
	_, err = app.DB.Exec(r.Context(), `
		WITH webhook AS (INSERT INTO webhooks (id) VALUES ($1) ON CONFLICT (id) DO UPDATE SET calls = webhooks.calls + 1 RETURNING calls)
		UPDATE charges SET refunded = refunded + cents FROM webhook WHERE calls = 1 AND id = $2`,
		r.Header.Get(standardwebhooks.HeaderWebhookID), event.Data.Loser.Row.Response.ID)
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	}
}
