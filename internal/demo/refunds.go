package demo

import (
	"encoding/json"
	"io"
	"net/http"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
)

const webhooksDDL = `CREATE TABLE webhooks (id text PRIMARY KEY, calls integer NOT NULL DEFAULT 1)`

// compensationEvent is the part of the webhook that the application needs.
type compensationEvent struct {
	Data struct {
		Loser struct {
			Row struct {
				Response charge `json:"response"`
			} `json:"row"`
		} `json:"loser"`
	} `json:"data"`
}

// serveRefund is the usual recipe for a webhook: verify it, then store its id
// together with its effect, so that a repeat does nothing.
func (app *application) serveRefund(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<20))
	verifier, badSecret := standardwebhooks.NewWebhook(app.webhookSecret)
	var event compensationEvent
	if err != nil || badSecret != nil || verifier.Verify(body, r.Header) != nil || json.Unmarshal(body, &event) != nil {
		http.Error(w, "This is not a signed compensation.", http.StatusBadRequest)
		return
	}
	_, err = app.db.Exec(r.Context(), `
		WITH webhook AS (INSERT INTO webhooks (id) VALUES ($1) ON CONFLICT (id) DO UPDATE SET calls = webhooks.calls + 1 RETURNING calls)
		UPDATE charges SET refunded = refunded + cents FROM webhook WHERE calls = 1 AND id = $2`,
		r.Header.Get(standardwebhooks.HeaderWebhookID), event.Data.Loser.Row.Response.ID)
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	// The story loses the first answer, to show that the repeat is harmless.
	if !app.answeredWebhook.Swap(true) {
		panic(http.ErrAbortHandler)
	}
}
