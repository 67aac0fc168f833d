package payments

import (
	"encoding/json"
	"net/http"
	"strings"
)

// serveCharge has no idempotency of its own: every call charges the card.
func (app *App) serveCharge(scope string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var wanted order
		if json.NewDecoder(http.MaxBytesReader(w, r.Body, 1<<10)).Decode(&wanted) != nil || wanted.Cents <= 0 {
			http.Error(w, `Send a body such as {"cents": 1200}.`, http.StatusBadRequest)
			return
		}
		// The gateway's row has the key without its quotes.
		made, err := app.chargeCard(r.Context(), scope, strings.Trim(r.Header.Get("Idempotency-Key"), `"`), wanted)
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(http.StatusCreated)
		_ = json.NewEncoder(w).Encode(made) // A client that has gone needs no answer.
	}
}
