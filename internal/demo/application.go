package demo

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// The ledger stands for the card provider's books. It is not replicated, so it
// tells the truth about what ran where.
const ledgerDDL = `CREATE TABLE charges (id text PRIMARY KEY, key text NOT NULL, cents bigint NOT NULL, refunded bigint NOT NULL DEFAULT 0)`

// The application has one tenant and one kind of request.
const (
	tenant = "shop"
	scope  = "payment"
)

// application is a payments API that keeps its own idempotency table.
type application struct {
	region string
	url    string
	db     *pgxpool.Pool
	server *http.Server

	webhookSecret   string
	answeredWebhook atomic.Bool
}

type order struct {
	Cents int64 `json:"cents"`
}

type charge struct {
	ID     string `json:"charge_id"`
	Region string `json:"region"`
	Cents  int64  `json:"cents"`
}

func startApplication(ctx context.Context, region, database string) (*application, error) {
	db, err := pgxpool.New(ctx, database)
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		db.Close()
		return nil, err
	}
	app := &application{region: region, url: "http://" + listener.Addr().String(), db: db, webhookSecret: "whsec_" + rand.Text() + rand.Text()}
	routes := http.NewServeMux()
	routes.HandleFunc("POST /payments", app.servePayment)
	routes.HandleFunc("POST /refunds", app.serveRefund)
	app.server = &http.Server{Handler: routes, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = app.server.Serve(listener) }()
	return app, nil
}

func (app *application) close() error {
	defer app.db.Close()
	return app.server.Close()
}

func (app *application) servePayment(w http.ResponseWriter, r *http.Request) {
	key := r.Header.Get("Idempotency-Key")
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<10))
	var wanted order
	if err != nil || key == "" || len(key) > 255 || json.Unmarshal(body, &wanted) != nil || wanted.Cents <= 0 {
		http.Error(w, `Send an Idempotency-Key header and a body such as {"cents": 1200}.`, http.StatusBadRequest)
		return
	}
	hash := sha256.Sum256(body)
	// A payment that has begun is finished, even if the client has gone.
	status, answer, err := app.payOnce(context.WithoutCancel(r.Context()), key, hex.EncodeToString(hash[:]), wanted)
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
func (app *application) payOnce(ctx context.Context, key, hash string, wanted order) (status int, answer string, err error) {
	claim, err := app.db.Exec(ctx, `
		INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ($1, $2, $3, $4)
		ON CONFLICT DO NOTHING`, tenant, scope, key, hash)
	if err != nil {
		return 0, "", err
	}
	if claim.RowsAffected() == 0 {
		return app.replay(ctx, key, hash)
	}
	made, err := app.chargeCard(ctx, key, wanted)
	if err != nil {
		return 0, "", err
	}
	err = app.db.QueryRow(ctx, `
		UPDATE idempotency_keys SET state = 'completed', status_code = $4, response = $5, completed_at = now()
		WHERE (tenant_id, scope, key) = ($1, $2, $3) RETURNING response::text`, tenant, scope, key, http.StatusCreated, made).Scan(&answer)
	return http.StatusCreated, answer, err
}

func (app *application) replay(ctx context.Context, key, hash string) (status int, answer string, err error) {
	var sameRequest bool
	err = app.db.QueryRow(ctx, `
		SELECT request_hash = $4, status_code, response::text FROM idempotency_keys
		WHERE (tenant_id, scope, key) = ($1, $2, $3) AND state = 'completed'`, tenant, scope, key, hash).Scan(&sameRequest, &status, &answer)
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return http.StatusConflict, "This payment is still running.", nil
	case err == nil && !sameRequest:
		return http.StatusUnprocessableEntity, "This key belongs to another payment.", nil
	}
	return status, answer, err
}

func (app *application) chargeCard(ctx context.Context, key string, wanted order) (charge, error) {
	made := charge{ID: "ch_" + strings.ToLower(rand.Text()[:10]), Region: app.region, Cents: wanted.Cents}
	_, err := app.db.Exec(ctx, "INSERT INTO charges (id, key, cents) VALUES ($1, $2, $3)", made.ID, key, made.Cents)
	return made, err
}
