// Package payments is the sample application: an API that keeps its own
// idempotency table with plain SQL, and answers the agent's webhooks.
package payments

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// Schema creates the application's own tables. The ledger of charges stands for
// the card provider's books. It is not replicated, so it tells the truth about
// what ran where.
const Schema = `
	CREATE TABLE IF NOT EXISTS charges (id text PRIMARY KEY, scope text NOT NULL, key text NOT NULL, cents bigint NOT NULL,
		refunded bigint NOT NULL DEFAULT 0, created timestamptz NOT NULL DEFAULT now());
	CREATE TABLE IF NOT EXISTS webhooks (id text PRIMARY KEY, calls integer NOT NULL DEFAULT 1)`

// The application has one tenant, and a scope for each route.
const (
	Tenant      = "shop"
	Scope       = "payment"
	ChargeScope = "charge"
	QuorumScope = "charge.quorum"
)

// CrashHeader makes a payment die between its charge and its answer.
const CrashHeader = "X-Crash"

// App is one region's instance.
type App struct {
	Region        string
	DB            *pgxpool.Pool
	WebhookSecret string
	// Books are the databases whose charges it can list and refund, DB among them.
	Books []*pgxpool.Pool
}

type order struct {
	Cents int64 `json:"cents"`
}

// Charge is the answer to a payment.
type Charge struct {
	ID     string `json:"charge_id"`
	Region string `json:"region"`
	Cents  int64  `json:"cents"`
}

// Handler takes payments from clients, and compensations and questions from the agent.
func (app *App) Handler() http.Handler {
	routes := http.NewServeMux()
	routes.HandleFunc("POST /payments", app.servePayment)
	routes.HandleFunc("POST /charges", app.serveCharge(ChargeScope))
	routes.HandleFunc("POST /quorum/charges", app.serveCharge(QuorumScope))
	routes.HandleFunc("POST /refunds", app.serveRefund)
	routes.HandleFunc("POST /effects", app.serveEffects)
	routes.HandleFunc("GET /healthz", func(http.ResponseWriter, *http.Request) {})
	return routes
}

func (app *App) servePayment(w http.ResponseWriter, r *http.Request) {
	key := r.Header.Get("Idempotency-Key")
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<10))
	var wanted order
	if err != nil || key == "" || len(key) > 255 || json.Unmarshal(body, &wanted) != nil || wanted.Cents <= 0 {
		http.Error(w, `Send an Idempotency-Key header and a body such as {"cents": 1200}.`, http.StatusBadRequest)
		return
	}
	hash := sha256.Sum256(body)
	// A payment that has begun is finished, even if the client has gone.
	status, answer, err := app.payOnce(context.WithoutCancel(r.Context()), key, hex.EncodeToString(hash[:]), wanted, r.Header.Get(CrashHeader) != "")
	switch {
	case err != nil:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	case status != http.StatusCreated:
		http.Error(w, answer, status)
	default:
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(status)
		_, _ = io.WriteString(w, answer+"\n")
	}
}

// payOnce is the usual recipe: claim the key, do the work, store the answer.
func (app *App) payOnce(ctx context.Context, key, hash string, wanted order, crash bool) (status int, answer string, err error) {
	claim, err := app.DB.Exec(ctx, `
		INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ($1, $2, $3, $4)
		ON CONFLICT DO NOTHING`, Tenant, Scope, key, hash)
	if err != nil {
		return 0, "", err
	}
	if claim.RowsAffected() == 0 {
		return app.replay(ctx, key, hash)
	}
	made, err := app.chargeCard(ctx, Scope, key, wanted)
	if err != nil {
		return 0, "", err
	}
	if crash {
		panic(http.ErrAbortHandler)
	}
	err = app.DB.QueryRow(ctx, `
		UPDATE idempotency_keys SET state = 'completed', status_code = $4, response = $5, completed_at = now()
		WHERE (tenant_id, scope, key) = ($1, $2, $3) RETURNING response::text`, Tenant, Scope, key, http.StatusCreated, made).Scan(&answer)
	return http.StatusCreated, answer, err
}

func (app *App) replay(ctx context.Context, key, hash string) (status int, answer string, err error) {
	var sameRequest bool
	err = app.DB.QueryRow(ctx, `
		SELECT request_hash = $4, status_code, response::text FROM idempotency_keys
		WHERE (tenant_id, scope, key) = ($1, $2, $3) AND state = 'completed'`, Tenant, Scope, key, hash).Scan(&sameRequest, &status, &answer)
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return http.StatusConflict, "This payment is still running.", nil
	case err == nil && !sameRequest:
		return http.StatusUnprocessableEntity, "This key belongs to another payment.", nil
	}
	return status, answer, err
}

func (app *App) chargeCard(ctx context.Context, scope, key string, wanted order) (Charge, error) {
	made := Charge{ID: "ch_" + strings.ToLower(rand.Text()[:10]), Region: app.Region, Cents: wanted.Cents}
	_, err := app.DB.Exec(ctx, "INSERT INTO charges (id, scope, key, cents) VALUES ($1, $2, $3, $4)", made.ID, scope, key, made.Cents)
	return made, err
}
