package payments

import (
	"encoding/json"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5"
)

// question has a key in effects.for_key, and an end in effects.between.
type question struct {
	Key struct {
		Scope *string `json:"scope"`
		Key   *string `json:"key"`
	} `json:"key"`
	From time.Time  `json:"from"`
	To   *time.Time `json:"to"`
}

// serveEffects lists the charges of all regions, as a card provider would. They are few, so one page holds them.
func (app *App) serveEffects(w http.ResponseWriter, r *http.Request) {
	q, signed := readSigned[question](w, r, app.WebhookSecret)
	if !signed {
		return
	}
	effects := []json.RawMessage{}
	for _, book := range app.Books {
		rows, _ := book.Query(r.Context(), `
			SELECT jsonb_build_object('id', id, 'state', CASE refunded WHEN 0 THEN 'succeeded' ELSE 'undone' END, 'created', created,
				'amount', cents, 'currency', 'usd', 'key', jsonb_build_object('tenant_id', $1::text, 'scope', scope, 'key', key))
			FROM charges WHERE created >= $2 AND (created < $3 OR (scope, key) = ($4, $5))`, Tenant, q.From, q.To, q.Key.Scope, q.Key.Key)
		var err error
		if effects, err = pgx.AppendRows(effects, rows, pgx.RowTo[json.RawMessage]); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(map[string][]json.RawMessage{"effects": effects}) // An agent that has gone asks again.
}
