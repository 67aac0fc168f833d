package agent_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

var payment = requesttest.Request{Key: "k", Header: http.Header{"Authorization": {"sk_1"}}}

func startEnforcing(t *testing.T, regions int) *meshtest.Mesh {
	upstream := requesttest.Serve(t, requesttest.NewApplication())
	return meshtest.Start(t, meshtest.Options{Regions: regions, Configure: func(c *config.Config) {
		c.Gateway = config.Gateway{Upstream: upstream.URL, Tenant: config.Tenant{Credential: "Authorization"}, Routes: []config.Route{
			{Match: "/pay/", Mode: config.ModeEnforce},
		}}
	}})
}

// runAgent runs an agent with that hash key. The function that it returns waits for it to end, and wants those words in its error.
func runAgent(t *testing.T, cfg config.Config, hashKey string) (expectEnd func(says string)) {
	ctx, cancel := context.WithTimeout(t.Context(), wait.Patience)
	cfg.Gateway.Tenant.HashKey = hashKey
	var err error
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		err = agent.Run(ctx, agent.Options{Config: &cfg, Logger: slog.New(slog.DiscardHandler)})
	}()
	t.Cleanup(func() { cancel(); <-ended })
	return func(says string) {
		t.Helper()
		if <-ended; err == nil || !strings.Contains(err.Error(), says) {
			t.Fatalf("the agent ended with %v", err)
		}
	}
}

const otherHashKey = "kkkkkkkkkkkkkkkkkkkkkkkkkkkkkkkk"

func TestOnlyTheAgentWithTheNewerKeySettingsStops(t *testing.T) {
	m := startEnforcing(t, 2)
	m.B.Stop()
	runAgent(t, *m.B.Config, otherHashKey)("hash_key differs")

	// With no peer to ask, it must serve. That must not keep the other from coming back.
	m.A.Stop()
	expectEnd := runAgent(t, *m.B.Config, otherHashKey)
	awaitReady(t, m.B)
	runAgent(t, *m.A.Config, "")
	expectEnd("hash_key differs")
	payment.Expect(t, m.A, "201")

	// The refused setting has left nothing behind, although the table now has a key.
	m.B.DB.Exec(pgtest.Owner, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('acme', 'pay', 'other', 'h')")
	runAgent(t, *m.B.Config, "")
	awaitReady(t, m.B)
	payment.Await(t, m.B, "201 replayed")
}

func TestKeySettingsDoNotChangeUnderStoredKeysUnasked(t *testing.T) {
	m := startEnforcing(t, 1)
	payment.Expect(t, m.A, "201")
	m.A.Stop()
	const consent = "DELETE FROM idemesh.key_settings"
	runAgent(t, *m.A.Config, otherHashKey)(consent)

	m.A.DB.Exec(pgtest.Agent, consent)
	runAgent(t, *m.A.Config, otherHashKey)
	awaitReady(t, m.A)
	payment.Expect(t, m.A, "201")
}

func TestRequestsDoNotMoveToARouteWithOtherKeysUnasked(t *testing.T) {
	m := startEnforcing(t, 1)
	a, all := m.A, m.A.Config.Gateway.Routes[0]
	card := requesttest.Request{Path: "/pay/card", Key: "k", Header: payment.Header}
	card.Expect(t, a, "201")
	reload := func(routes ...config.Route) string {
		a.Config.Gateway.Routes = routes
		return fmt.Sprint(a.Region.Reload(t.Context()))
	}
	const consent = "DELETE FROM idemesh.key_settings WHERE name = 'routes'"
	narrow := config.Route{Match: "POST /pay/{how}", Mode: config.ModeEnforce}
	requesttest.Contains(t, reload(narrow), consent)
	requesttest.Contains(t, reload(all, narrow), consent)
	requesttest.Contains(t, reload(config.Route{Match: "/", Mode: config.ModeEnforce}), consent)
	narrow.Scope = all.Match
	requesttest.Equal(t, "a reload that keeps the scope", reload(all, narrow), "<nil>")
	card.Expect(t, a, "201 replayed")

	own := config.Route{Match: "POST /pay/refund", Mode: config.ModeEnforce}
	a.DB.Exec(pgtest.Agent, consent)
	requesttest.Equal(t, "a reload with consent", reload(all, own), "<nil>")
	requesttest.Contains(t, reload(all), consent)
}

func TestARouteDoesNotLeaveItsKeysInATableThatTheFileLacks(t *testing.T) {
	m := startEnforcing(t, 1)
	payment.Expect(t, m.A, "201")
	m.A.Stop()
	m.A.Config.Table, m.A.Config.Tables = keytable.Mapping{}, map[string]keytable.Mapping{"default": m.A.Config.Table, "next": {Name: "public.next_keys"}}
	m.A.Migrate()
	delete(m.A.Config.Tables, "default")
	runAgent(t, *m.A.Config, "")("would run again")
}
