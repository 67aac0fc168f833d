package forward_test

import (
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
)

func TestALookupThatFailsOnceDoesNotRunTheKeyAgain(t *testing.T) {
	for name, fail := range map[string]func(http.ResponseWriter){
		"the connection breaks": func(http.ResponseWriter) { panic(http.ErrAbortHandler) },
		"a proxy answers 502":   func(w http.ResponseWriter) { w.WriteHeader(http.StatusBadGateway) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			app := requesttest.NewApplication()
			upstream := requesttest.Serve(t, app)
			regions := requesttest.Start(t, 2, func(c *config.Config) {
				c.LagSLO, c.Gateway.Upstream = 0, upstream.URL
				c.Gateway.Routes = []config.Route{{Match: "/pay/", Scope: "pay", Mode: config.ModeEnforce}}
				if entry := c.Regions["a"]; c.Region == "b" {
					entry.Agent = failFirstLookup(t, entry.Agent, fail)
					c.Regions = map[string]config.Region{"a": entry, "b": c.Regions["b"]}
				}
			})
			expect(t, request{Key: "k"}, regions[0], "201 a new_key")
			expect(t, request{Key: "k"}, regions[1], "201 replayed a found_at_peer")
			requesttest.Equal(t, "runs", app.Count("k"), 1)
		})
	}
}

// failFirstLookup returns the address of a proxy in front of agent.
func failFirstLookup(t *testing.T, agent string, fail func(http.ResponseWriter)) string {
	target, err := url.Parse(agent)
	requesttest.Equal(t, "the error", err, nil)
	var failed atomic.Bool
	return requesttest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "/lookup") && !failed.Swap(true) {
			fail(w)
			return
		}
		httputil.NewSingleHostReverseProxy(target).ServeHTTP(w, r)
	})).URL
}
