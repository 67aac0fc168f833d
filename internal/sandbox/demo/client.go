package demo

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/idemesh/idemesh/internal/sandbox/demo/payments"
)

// receipt is a successful answer to a payment.
type receipt struct {
	payments.Charge
	header http.Header
}

// pay posts an order to url, as a shop's client would. It sets each of the flags as a header.
func pay(ctx context.Context, url, key string, flags ...string) (receipt, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, strings.NewReader(`{"cents": 4200}`))
	if err != nil {
		return receipt{}, err
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("Idempotency-Key", key)
	for _, name := range flags {
		request.Header.Set(name, "1")
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return receipt{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return receipt{}, err
	}
	if response.StatusCode != http.StatusCreated {
		return receipt{}, fmt.Errorf("paying %s gave %s: %s", key, response.Status, body)
	}
	paid := receipt{header: response.Header}
	return paid, json.Unmarshal(body, &paid.Charge)
}

func mustPay(ctx context.Context, url, key string) receipt {
	paid, err := pay(ctx, url, key)
	must(err)
	return paid
}
