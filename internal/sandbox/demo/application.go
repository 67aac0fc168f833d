package demo

import (
	"crypto/rand"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/sandbox/demo/payments"
)

// application is a running instance of the payments application.
type application struct {
	url           string
	webhookSecret string
	server        *http.Server
}

func startApplication(region string, db *pgxpool.Pool, books []*pgxpool.Pool) (*application, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	app := &application{url: "http://" + listener.Addr().String(), webhookSecret: "whsec_" + rand.Text() + rand.Text()}
	api := payments.App{Region: region, DB: db, Books: books, WebhookSecret: app.webhookSecret}
	app.server = &http.Server{Handler: loseFirstRefundAnswer(api.Handler()), ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = app.server.Serve(listener) }()
	return app, nil
}

// loseFirstRefundAnswer lets the story show that a repeated webhook is harmless.
func loseFirstRefundAnswer(api http.Handler) http.Handler {
	var lost atomic.Bool
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		api.ServeHTTP(w, r)
		if r.URL.Path == "/refunds" && !lost.Swap(true) {
			panic(http.ErrAbortHandler)
		}
	})
}
