// Package admin holds what all routes of the admin API share: who may call
// them, how their JSON is read and written, and the commands' client.
package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"net/url"
	"strings"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/problem"
)

// Guard decides who may use the agent's listener. With a token, that is whoever
// sends it. Without one the listener is on loopback, and what is left to keep
// out is a web page in a browser on this machine.
type Guard struct{ Token string }

// Private lets only administrators through to next.
func (g Guard) Private(next http.Handler) http.Handler {
	// Comparing digests keeps the token's length out of the time taken.
	want := sha256.Sum256([]byte(g.Token))
	return g.Public(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		got := sha256.Sum256([]byte(strings.TrimSpace(token)))
		switch {
		case g.Token == "" && crossSite(r):
			problem.Write(w, problem.New(http.StatusForbidden, "cross-site", "Another site's page may not use an agent that has no admin_token."))
		case g.Token != "" && (!strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(got[:], want[:]) != 1):
			w.Header().Set("WWW-Authenticate", `Bearer realm="idemesh"`)
			problem.Write(w, problem.New(http.StatusUnauthorized, "unauthorized", "Send the agent's admin_token as Authorization: Bearer TOKEN."))
		default:
			next.ServeHTTP(w, r)
		}
	}))
}

// Public guards what needs no token. It refuses only a foreign name for a
// loopback agent, under which a page that rebinds its DNS would count as same-site.
func (g Guard) Public(next http.Handler) http.Handler {
	if g.Token != "" {
		return next
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host := strings.ToLower((&url.URL{Host: r.Host}).Hostname())
		if !config.IsLoopback(net.JoinHostPort(host, "0")) {
			problem.Write(w, problem.New(http.StatusForbidden, "wrong-host",
				"An agent without an admin_token answers only to localhost and loopback addresses. Set admin_token to use another name."))
			return
		}
		next.ServeHTTP(w, r)
	})
}

// crossSite is stricter than http.CrossOriginProtection, which lets every GET pass.
func crossSite(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site != "same-origin" && site != "none"
	}
	origin := r.Header.Get("Origin")
	return origin != "" && origin != "http://"+r.Host && origin != "https://"+r.Host
}
