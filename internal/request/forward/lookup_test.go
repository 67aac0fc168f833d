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
			app, a, b := pair(t, func(a *config.Region) { a.Agent = failFirstLookup(t, a.Agent, fail) })
			expect(t, request{Key: "k"}, a, "201 a new_key")
			expect(t, request{Key: "k"}, b, "201 replayed a found_at_peer")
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
