package gateway

import (
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/internal/config"
)

// RouteKeys is which requests a route takes, and what keys it gives them.
type RouteKeys struct {
	Match      string `json:"match"`
	IgnoreCase bool   `json:"ignore_case"`
	// Keys is empty unless the route is enforced.
	Keys string `json:"keys"`
}

// Moved finds a request that goes to another enforced route than it did, and gets another key there.
func Moved(was, is []RouteKeys) (from, to RouteKeys, found bool) {
	before, after := matcher(was), matcher(is)
	for _, route := range slices.Concat(was, is) {
		for _, method := range []string{http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete} {
			r := sample(method, route.Match)
			if from, to = before(r), after(r); from.Match != to.Match && from.Keys != "" && to.Keys != "" && from.Keys != to.Keys {
				return from, to, true
			}
		}
	}
	return RouteKeys{}, RouteKeys{}, false
}

// matcher returns a function that gives a request's route, or the zero value.
func matcher(routes []RouteKeys) func(*http.Request) RouteKeys {
	g, keys := &Gateway{patterns: http.NewServeMux()}, map[*route]RouteKeys{}
	for _, k := range routes {
		r := &route{settings: config.Route{Match: k.Match, IgnoreCase: &k.IgnoreCase}}
		g.patterns.Handle(r.settings.Pattern(), r)
		keys[r] = k
	}
	return func(r *http.Request) RouteKeys { return keys[g.match(r)] }
}

var wildcard = regexp.MustCompile(`\{[^}]*\}`)

// sample returns a request for a pattern's host and path.
func sample(method, pattern string) *http.Request {
	words := strings.Fields(pattern)
	host, path, _ := strings.Cut(words[len(words)-1], "/")
	path, _ = url.PathUnescape(wildcard.ReplaceAllString(strings.TrimSuffix(path, "{$}"), "0"))
	return &http.Request{Method: method, Host: host, URL: &url.URL{Path: "/" + path}}
}
