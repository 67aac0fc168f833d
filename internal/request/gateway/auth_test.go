package gateway_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
)

type request = requesttest.Request

var payRoute = config.Route{Match: "/pay/", Scope: "pay", Mode: config.ModeEnforce}

// enforcing starts regions whose gateways enforce /pay/ for one application.
func enforcing(t *testing.T, regions int, configure func(*config.Config)) (*requesttest.Application, []*requesttest.Region) {
	app := requesttest.NewApplication()
	upstream := requesttest.Serve(t, app)
	return app, requesttest.Start(t, regions, func(c *config.Config) {
		c.Gateway.Upstream, c.Gateway.Routes = upstream.URL, []config.Route{payRoute}
		configure(c)
	})
}

// as gives q a token, and has it claim to be alice's.
func as(token string, q request) request {
	q.Header = http.Header{"Authorization": {token}, requesttest.TenantHeader: {"alice"}, "If-Match": {`"1"`}}
	return q
}

func TestAuthDecidesWhoGetsAnAnswer(t *testing.T) {
	t.Parallel()
	var lastCall atomic.Value
	whoami := requesttest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		lastCall.Store(fmt.Sprint(r.Method, r.RequestURI, len(body), r.Header["If-Match"], r.Header["X-Forwarded-Method"], r.Header["X-Forwarded-Uri"]))
		switch user, _, _ := strings.Cut(r.Header.Get("Authorization"), "-"); user {
		case "alice", "bob":
			w.Header().Set(requesttest.TenantHeader, user)
		case "nameless":
		case "broken":
			w.Header().Set(requesttest.TenantHeader, "alice")
			w.WriteHeader(http.StatusInternalServerError)
		case "dead":
			panic(http.ErrAbortHandler)
		default:
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "who?", http.StatusUnauthorized)
		}
	}))
	app, regions := enforcing(t, 2, func(c *config.Config) { c.Gateway.Auth.URL, c.LagSLO = whoami.URL+"/whoami?v=1", 0 })
	a, b := regions[0], regions[1]
	app.On("k", func(w http.ResponseWriter, r *http.Request, run int) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "%s %s %d", r.Header[requesttest.TenantHeader], body, run)
	})
	pay := request{Key: "k", Path: "/pay/1?x=y", Body: "{}"}
	requesttest.Equal(t, "alice's answer", as("alice-1", pay).Expect(t, a, "200").Body, "[alice] {} 1")
	requesttest.Equal(t, "the call", lastCall.Load().(string), fmt.Sprint("GET", "/whoami?v=1", 0, []string{}, []string{"POST"}, []string{"/pay/1?x=y"}))

	t.Run("a renewed token gets the replay, also through a forward", func(t *testing.T) {
		for _, r := range regions {
			requesttest.Equal(t, "the replay", as("alice-2", pay).Expect(t, r, "200 replayed").Body, "[alice] {} 1")
		}
	})
	t.Run("a refusal comes back as it was, before any lookup, replay or status", func(t *testing.T) {
		calls := a.PeerCalls.Load()
		for _, q := range []request{pay, requesttest.StatusOf("k"), {Key: "k", Body: strings.Repeat(" ", 8<<20)}} {
			refusal := as("stranger", q).Expect(t, b, "401")
			requesttest.Equal(t, "the refusal", refusal.Header.Get("WWW-Authenticate")+refusal.Body, "Bearerwho?\n")
		}
		requesttest.Equal(t, "lookups", a.PeerCalls.Load(), calls)
	})
	t.Run("a call that fails runs and replays nothing", func(t *testing.T) {
		for _, token := range []string{"nameless", "broken", "dead"} {
			as(token, pay).Expect(t, a, "503 auth-unavailable")
			as(token, request{Key: "new"}).Expect(t, a, "503 auth-unavailable")
		}
		requesttest.Equal(t, "runs", app.Count("new"), 0)
	})
	t.Run("another caller's forward lends no tenant", func(t *testing.T) {
		borrowed := as("bob-1", pay)
		borrowed.Header.Set("Idemesh-Forward", adviceFor(t, b, as("alice-1", pay)))
		as("bob-1", requesttest.StatusOf("k")).Expect(t, a, "404 unknown-key")
		requesttest.Equal(t, "bob's answer", borrowed.Expect(t, a, "200").Body, "[bob] {} 2")
		requesttest.Equal(t, "ignored forwards", a.Metric("idemesh_routing_ignored_forwards_total"), 1)
	})
	t.Run("the client can neither remove the tenant nor add to it", func(t *testing.T) {
		app.On("listed", func(w http.ResponseWriter, r *http.Request, _ int) {
			fmt.Fprint(w, r.Header[requesttest.TenantHeader], r.Header["X_tenant"], r.Header["Authorization"], r.Header["X-Hop"])
		})
		q := as("bob-1", request{Key: "listed"})
		q.Header["Connection"] = []string{"x-hop , x-tenant", "Authorization,IDEMPOTENCY-KEY"}
		q.Header["X-Hop"], q.Header["X_tenant"] = []string{"1"}, []string{"alice"}
		requesttest.Equal(t, "what the application got", q.Expect(t, a, "200").Body, "[bob] [] [bob-1] []")
	})
	t.Run("what matches no route is not checked", func(t *testing.T) {
		as("stranger", request{Path: "/login"}).Expect(t, a, "201")
	})
}

// adviceFor returns the header with which a region would forward q.
func adviceFor(t *testing.T, r *requesttest.Region, q request) string {
	q.Header.Set("X-Forwarded-Method", http.MethodPost)
	q.Header.Set("X-Forwarded-Uri", q.Path)
	proof := q.Expect(t, requesttest.URL(requesttest.Serve(t, http.HandlerFunc(r.Gateway.ServeDecision)).URL), "200").Header.Get("Idemesh-Forward")
	requesttest.Contains(t, proof, "found_at_peer")
	return proof
}

func TestCredentialIsTheTenantInEveryRegionAndIsKeptNowhere(t *testing.T) {
	t.Parallel()
	old, renewed := strings.Repeat("o", 32), strings.Repeat("n", 32)
	_, regions := enforcing(t, 2, func(c *config.Config) {
		// The regions are in the middle of a rotation.
		c.Gateway.Tenant, c.LagSLO, c.AcceptedSecrets = config.Tenant{Credential: "Authorization"}, 0, []string{old, renewed}
		c.Secret = map[string]string{"a": old, "b": renewed}[c.Region]
	})
	a, b, long := regions[0], regions[1], "Bearer hush"+strings.Repeat("x", 400)
	as(long, request{Key: "k"}).Expect(t, a, "201")
	as(long, request{Key: "k"}).Expect(t, b, "201 replayed")
	as("Bearer other", request{Key: "k"}).Expect(t, a, "201")
	as("", request{Key: "k"}).Expect(t, a, "400 bad-tenant")
	request{Key: "k"}.Expect(t, a, "400 bad-tenant")
	rows := pgtest.Value[string](a.DB, "SELECT string_agg(t::text, '') FROM idempotency_keys t")
	requesttest.Equal(t, "whether the credential was kept", strings.Contains(rows+a.Log()+b.Log(), "hush"), false)
}

func TestCredentialThatTheApplicationKeysByIsNotLogged(t *testing.T) {
	t.Parallel()
	dying := requesttest.Serve(t, http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	_, regions := enforcing(t, 2, func(c *config.Config) {
		c.Gateway.Tenant.Header, c.Gateway.Routes[0].Mode, c.LagSLO = "Authorization", config.ModeRoute, 0
		c.Regions["b"] = config.Region{Database: c.Regions["b"].Database, Agent: c.Regions["b"].Agent, Gateway: dying.URL}
	})
	a, b := regions[0], regions[1]
	b.DB.Exec(pgtest.Owner, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state) VALUES ('Bearer hush', 'pay', 'k', 'h', 'completed')")
	as("Bearer hush", request{Key: "k"}).Expect(t, a, "502 forward-unanswered")
	requesttest.Contains(t, a.Log(), "key=hashed:")
	requesttest.Equal(t, "whether the credential was logged", strings.Contains(a.Log(), "hush"), false)
}
