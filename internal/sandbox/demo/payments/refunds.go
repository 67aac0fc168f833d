package payments

import (
	"cmp"
	"encoding/json"
	"io"
	"net/http"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
)

// compensation is the part of the webhook that the application needs. It has an effect if there is a provider.
type compensation struct {
	Effect struct {
		ID string `json:"id"`
	} `json:"effect"`
	Loser struct {
		Row struct {
			Response Charge `json:"response"`
		} `json:"row"`
	} `json:"loser"`
}

// serveRefund is the usual recipe for a webhook: verify it, then store its id
// together with its effect, so that a repeat does nothing.
func (app *App) serveRefund(w http.ResponseWriter, r *http.Request) {
	item, signed := readSigned[compensation](w, r, app.WebhookSecret)
	if !signed {
		return
	}
	for _, book := range app.Books {
		_, err := book.Exec(r.Context(), `
			WITH webhook AS (INSERT INTO webhooks (id) SELECT $1 FROM charges WHERE id = $2 ON CONFLICT (id) DO UPDATE SET calls = webhooks.calls + 1 RETURNING calls)
			UPDATE charges SET refunded = refunded + cents FROM webhook WHERE calls = 1 AND id = $2`,
			r.Header.Get(standardwebhooks.HeaderWebhookID), cmp.Or(item.Effect.ID, item.Loser.Row.Response.ID))
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
	}
}

// readSigned returns the data of a call from the agent, or refuses it.
func readSigned[Data any](w http.ResponseWriter, r *http.Request, secret string) (data Data, signed bool) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<20))
	verifier, badSecret := standardwebhooks.NewWebhook(secret)
	var event struct {
		Data Data `json:"data"`
	}
	if err != nil || badSecret != nil || verifier.Verify(body, r.Header) != nil || json.Unmarshal(body, &event) != nil {
		http.Error(w, "This is not a signed call.", http.StatusBadRequest)
		return data, false
	}
	return event.Data, true
}
