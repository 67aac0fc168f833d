// Package admin holds what all routes of the admin API share: who may call
// them, how their JSON is read and written, and the commands' client.
package admin

import (
	"cmp"
	"context"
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
// sends it or an operator's. Without one the listener is on loopback, and what is
// left to keep out is a web page in a browser on this machine.
type Guard struct {
	Token     string
	Operators []config.Operator
}

// Caller is who sent a request. Name is empty for admin_token, and without a token.
type Caller struct {
	Name string      `json:"name"`
	Role config.Role `json:"role"`
}

type callerKey struct{}

// CallerOf returns the caller of a request that has passed Guard.Private.
func CallerOf(r *http.Request) Caller {
	caller, _ := r.Context().Value(callerKey{}).(Caller)
	return caller
}

// Actor returns the name for the audit trail: the token's, or the given one if the token has none.
func Actor(r *http.Request, given string) string { return cmp.Or(CallerOf(r).Name, given) }

// Private lets only known callers through to next. All but an operator may only
// GET, so no route has to guard itself, and none that changes anything may be a GET.
func (g Guard) Private(next http.Handler) http.Handler {
	return g.Public(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch caller, known := g.identify(r); {
		case g.Token == "" && crossSite(r):
			problem.Write(w, problem.New(http.StatusForbidden, "cross-site", "Another site's page may not use an agent that has no admin_token."))
		case !known:
			w.Header().Set("WWW-Authenticate", `Bearer realm="idemesh"`)
			problem.Write(w, problem.New(http.StatusUnauthorized, "unauthorized", "Send the agent's admin_token, or an operator's token, as Authorization: Bearer TOKEN."))
		case caller.Role != config.RoleOperator && r.Method != http.MethodGet && r.Method != http.MethodHead:
			problem.Write(w, problem.New(http.StatusForbidden, "read-only", "The token of %s is a viewer's, and can change nothing. Use one with the role operator.", caller.Name))
		default:
			next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), callerKey{}, caller)))
		}
	}))
}

func (g Guard) identify(r *http.Request) (caller Caller, known bool) {
	if g.Token == "" && len(g.Operators) == 0 {
		return Caller{Role: config.RoleOperator}, true
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if token = strings.TrimSpace(token); token == "" || !strings.EqualFold(scheme, "Bearer") {
		return caller, false
	}
	// Comparing digests keeps the tokens' lengths out of the time taken.
	got := sha256.Sum256([]byte(token))
	for _, o := range append([]config.Operator{{Token: g.Token, Role: config.RoleOperator}}, g.Operators...) {
		if want := sha256.Sum256([]byte(o.Token)); subtle.ConstantTimeCompare(got[:], want[:]) == 1 {
			caller, known = Caller{o.Name, o.Role}, true
		}
	}
	return caller, known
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
