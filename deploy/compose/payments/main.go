// Command payments is the sample application of docker-compose.multiregion.yml.
// It reads LISTEN, DATABASE_URL, REGION and WEBHOOK_SECRET from the environment.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/sandbox/demo/payments"
)

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	for _, name := range []string{"LISTEN", "DATABASE_URL", "REGION", "WEBHOOK_SECRET"} {
		if os.Getenv(name) == "" {
			return fmt.Errorf("set %s in the environment", name)
		}
	}
	db, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		return err
	}
	defer db.Close()
	if _, err := db.Exec(ctx, payments.Schema); err != nil {
		return fmt.Errorf("create the ledger: %w", err)
	}
	app := payments.App{Region: os.Getenv("REGION"), DB: db, Books: []*pgxpool.Pool{db}, WebhookSecret: os.Getenv("WEBHOOK_SECRET")}
	server := &http.Server{Addr: os.Getenv("LISTEN"), Handler: app.Handler(), ReadHeaderTimeout: 10 * time.Second}
	stopped := make(chan error, 1)
	context.AfterFunc(ctx, func() { stopped <- server.Shutdown(context.WithoutCancel(ctx)) })
	if err := server.ListenAndServe(); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return <-stopped
}
