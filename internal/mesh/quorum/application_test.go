package quorum_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/loop"
)

// ownPath is the quorum route with mode route.
const ownPath = "own"

// application is one region's instance of an API that keeps its own table with plain SQL on ownPath.
type application struct {
	*upstream
	db *pgxpool.Pool
	// life ends with the test.
	life context.Context
}

func (app *application) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path != "/"+ownPath {
		app.upstream.ServeHTTP(w, r)
		return
	}
	const match = `(tenant_id, scope, key) = ('0', 'POST /own', $1)`
	key := r.Header.Get("Idempotency-Key")
	claim, err := app.db.Exec(app.life, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash)
		VALUES ('0', 'POST /own', $1, '') ON CONFLICT DO NOTHING`, key)
	var charge string
	switch {
	case err != nil:
	case claim.RowsAffected() == 0:
		err = app.db.QueryRow(app.life, `SELECT response #>> '{}' FROM idempotency_keys WHERE state = 'completed' AND `+match, key).Scan(&charge)
	default:
		run := httptest.NewRecorder()
		app.upstream.ServeHTTP(run, r)
		if charge = run.Body.String(); charge == "" {
			return // It hung until its caller had gone.
		}
		for done := false; !done; done = done || !loop.Sleep(app.life, 100*time.Millisecond) {
			_, failure := app.db.Exec(app.life, `UPDATE idempotency_keys SET state = 'completed', status_code = 201, response = to_jsonb($2::text) WHERE `+match, key, charge)
			done = failure == nil
		}
	}
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		http.Error(w, "not finished", http.StatusConflict)
	case err != nil:
		http.Error(w, fmt.Sprint("no database: ", err), http.StatusServiceUnavailable)
	default:
		w.WriteHeader(http.StatusCreated)
		_, _ = io.WriteString(w, charge)
	}
}
