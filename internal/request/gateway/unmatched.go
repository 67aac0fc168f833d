package gateway

import (
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/idemesh/idemesh/internal/config"
)

// Some SDKs send a key with every POST, so the log names only so many paths in each period.
const (
	unmatchedPaths  = 20
	unmatchedPeriod = time.Minute
)

// unmatched reports the requests that have a key and no route. Only the application
// knows whether it takes such a path, as /pay.json, for one that has a route.
type unmatched struct {
	keyHeaders []string
	logger     *slog.Logger
	count      prometheus.Counter

	mu     sync.Mutex
	since  time.Time
	logged []string
}

func newUnmatched(routes []*route, logger *slog.Logger, registerer prometheus.Registerer) *unmatched {
	u := &unmatched{logger: logger, count: promauto.With(registerer).NewCounter(prometheus.CounterOpts{
		Name: "idemesh_gateway_unmatched_keys_total", Help: "Requests that had a key's header and matched no route, and so ran unchecked.",
	})}
	for _, r := range routes {
		if !slices.Contains(u.keyHeaders, r.spec.Key.Header) {
			u.keyHeaders = append(u.keyHeaders, r.spec.Key.Header)
		}
	}
	return u
}

// note is given each request that matches no route.
func (u *unmatched) note(r *http.Request) {
	if !config.Keyed(r.Method) || !slices.ContainsFunc(u.keyHeaders, func(name string) bool { return r.Header.Get(name) != "" }) {
		return
	}
	u.count.Inc()
	if path := fmt.Sprintf("%.200s", r.URL.EscapedPath()); u.isNews(r.Method + " " + path) {
		u.logger.Warn("a request with a key matches no route, so each retry runs; if it must run once, add it to gateway.routes", "method", r.Method, "path", path)
	}
}

func (u *unmatched) isNews(request string) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if time.Since(u.since) > unmatchedPeriod {
		u.since, u.logged = time.Now(), nil
	}
	if len(u.logged) == unmatchedPaths || slices.Contains(u.logged, request) {
		return false
	}
	u.logged = append(u.logged, request)
	return true
}
