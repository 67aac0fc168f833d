package gateway_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
)

func TestCaseIsIgnoredUnlessARouteSaysOtherwise(t *testing.T) {
	t.Parallel()
	_, regions := enforcing(t, 1, func(c *config.Config) {
		c.Gateway.Routes = append(c.Gateway.Routes,
			config.Route{Match: "POST /Orders/{orderId}/pay", Mode: config.ModeEnforce},
			config.Route{Match: "POST /orders/", Mode: config.ModeRoute},
			config.Route{Match: "POST Shop.example/buy", Mode: config.ModeEnforce},
			config.Route{Match: "POST /Exact", Mode: config.ModeEnforce, IgnoreCase: new(false)})
	})
	a := regions[0]
	for i, path := range []string{"/PAY/", "/Pay", "/Orders/Ab/pay", "/orders/Ab/pay", "/ORDERS/Ab/PAY", "//orders/a%2Fb/%50ay", "/Exact"} {
		q := request{Key: fmt.Sprint("case", i), Path: path}
		q.Expect(t, a, "201")
		q.Expect(t, a, "201 replayed")
	}
	request{Key: "case2", Path: "/orders/Ab/PAY"}.Expect(t, a, "422 key-reused")
	requesttest.Equal(t, "the reason", request{Key: "k", Path: "/exact"}.To(t, a).Header.Get("Idemesh-Route"), "")

	for i, host := range []string{"Shop.example", "shop.example", "SHOP.EXAMPLE:8080", "shop.example.", "shop.example.:8080"} {
		built := request{Key: "host", Path: "/buy"}.Build(t.Context(), a)
		built.Host = host
		answer, err := requesttest.Send(built)
		must(t, err)
		requesttest.Equal(t, "whether "+host+" got a replay", answer.Summary() == "201 replayed", i > 0)
	}
}

func TestKeyThatMatchesNoRouteIsCountedAndLogged(t *testing.T) {
	t.Parallel()
	_, regions := enforcing(t, 1, func(c *config.Config) {
		c.Gateway.Routes = append(c.Gateway.Routes, config.Route{Match: "POST /hook", Mode: config.ModeEnforce, Key: config.KeySource{Header: "webhook-id"}})
	})
	a := regions[0]
	for _, q := range []request{
		{Key: "k", Path: "/pay.json?token=hush"}, {Key: "k", Path: "/pay.json"}, {Path: "/hook.json", Header: http.Header{"Webhook-Id": {"1"}}},
		{Key: "k"}, {Path: "/login"}, {Key: "k", Path: "/list", Method: http.MethodGet},
	} {
		q.Expect(t, a, "201")
	}
	const metric, line = "idemesh_gateway_unmatched_keys_total", "matches no route"
	requesttest.Equal(t, "the count", a.Metric(metric), 3)
	requesttest.Contains(t, a.Log(), "path=/pay.json", "path=/hook.json")
	requesttest.Equal(t, "lines", strings.Count(a.Log(), line), 2)
	requesttest.Equal(t, "whether the query was logged", strings.Contains(a.Log(), "hush"), false)

	for i := range 50 {
		request{Key: "k", Path: fmt.Sprint("/flood/", i, strings.Repeat("x", 5000))}.Expect(t, a, "201")
	}
	requesttest.Equal(t, "the count", a.Metric(metric), 53)
	requesttest.Equal(t, "whether the log stayed small", len(a.Log()) < 15000, true)
}
