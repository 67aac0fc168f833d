// This program is built as a module of its own. Given a configuration file and a
// name to sign its charges with, it pays twice with one key.
package main

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"

	"github.com/idemesh/idemesh/idempotency"
)

func main() {
	service, err := idempotency.Open(context.Background(), idempotency.Options{ConfigFile: os.Args[1], SingleTenant: true})
	if err != nil {
		log.Fatal(err)
	}
	defer service.Close()
	route, err := service.Route(idempotency.RouteOptions{Scope: "payment"})
	if err != nil {
		log.Fatal(err)
	}
	charges := 0
	pay := route.Wrap(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		charges++
		fmt.Fprintf(w, "charge %d of %s", charges, os.Args[2])
	}))
	for range 2 {
		request, response := httptest.NewRequest(http.MethodPost, "/payments", strings.NewReader("{}")), httptest.NewRecorder()
		request.Header.Set("Idempotency-Key", "order-1")
		pay.ServeHTTP(response, request)
		fmt.Println(response.Code, response.Body)
	}
}
