package idempotency_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/idempotency"
)

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func open() *idempotency.Service {
	keys, err := idempotency.Open(context.Background(), idempotency.Options{
		ConfigFile: os.Getenv("IDEMESH_CONFIG"), TenantHeader: "X-Tenant-ID", Logger: slog.New(slog.DiscardHandler),
	})
	check(err)
	return keys
}

func post(api http.Handler, key, body string) {
	r := httptest.NewRequest(http.MethodPost, "/payments", strings.NewReader(body))
	r.Header = http.Header{"Idempotency-Key": {key}, "X-Tenant-Id": {"acme"}, "Content-Type": {"application/json"}}
	w := httptest.NewRecorder()
	api.ServeHTTP(w, r)
	fmt.Printf("%d replayed=%q\n", w.Code, w.Header().Get("Idempotent-Replayed"))
}

func Example() {
	keys := open()
	defer keys.Close()
	payments, err := keys.Route(idempotency.RouteOptions{Scope: "payment.capture", RequireKey: true})
	check(err)

	// In a real service, authentication wraps this.
	api := payments.Wrap(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Println("charging the card")
		w.WriteHeader(http.StatusCreated)
	}))

	post(api, "order-1", `{"cents": 500, "currency": "EUR"}`)
	post(api, "order-1", `{"currency":"EUR","cents":500}`)
	post(api, "order-1", `{"cents": 900, "currency": "EUR"}`)
	// Output:
	// charging the card
	// 201 replayed=""
	// 201 replayed="true"
	// 422 replayed=""
}

func ExampleRoute_Finish() {
	keys := open()
	defer keys.Close()
	payouts, err := keys.Route(idempotency.RouteOptions{Scope: "payout"})
	check(err)
	api := payouts.Wrap(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusAccepted) }))
	post(api, "payout-1", "{}")

	// Later, in the handler of the provider's webhook, in any region:
	check(payouts.Finish(context.Background(), "acme", "payout-1", idempotency.Response{Status: http.StatusCreated, Body: []byte("paid")}))

	post(api, "payout-1", "{}")
	// Output:
	// 202 replayed=""
	// 201 replayed="true"
}

func ExampleService_Transact() {
	ctx, keys := context.Background(), open()
	defer keys.Close()
	db, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	check(err)
	defer db.Close()

	credit := idempotency.Operation{Tenant: "acme", Scope: "credit", Key: "credit-1", Payload: []byte("500")}
	for range 2 {
		result, err := keys.Transact(ctx, db, credit, func(tx pgx.Tx) ([]byte, error) {
			_, err := tx.Exec(ctx, "INSERT INTO ledger VALUES ('credit', 500)")
			return []byte("credited"), err
		})
		check(err)
		fmt.Println(string(result.Value), result.Replayed)
	}
	// Output:
	// credited false
	// credited true
}

func ExampleService_Consume() {
	ctx, keys := context.Background(), open()
	defer keys.Close()
	db, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	check(err)
	defer db.Close()

	for _, m := range []idempotency.Message{{Consumer: "ledger", ID: "m-1"}, {Consumer: "ledger", ID: "m-1"}, {Consumer: "audit", ID: "m-1"}} {
		duplicate, err := keys.Consume(ctx, db, m, func(tx pgx.Tx) error {
			_, err := tx.Exec(ctx, "INSERT INTO ledger VALUES ($1, 0)", m.Consumer)
			return err
		})
		check(err)
		fmt.Println(m.Consumer, m.ID, duplicate)
	}
	// Output:
	// ledger m-1 false
	// ledger m-1 true
	// audit m-1 false
}
