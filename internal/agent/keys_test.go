package agent_test

import (
	"context"
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestAgentThatWouldMakeOtherKeysThanAPeerDoesNotRun(t *testing.T) {
	app := requesttest.NewApplication()
	upstream := requesttest.Serve(t, app)
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) {
		c.Gateway = config.Gateway{Upstream: upstream.URL, Tenant: config.Tenant{Credential: "Authorization"}, Routes: []config.Route{
			{Match: "/pay/", Mode: config.ModeEnforce},
		}}
	}})
	pay := requesttest.Request{Key: "k", Header: http.Header{"Authorization": {"sk_1"}}}
	pay.Expect(t, m.A, "201")
	m.B.Stop()

	ctx, cancel := context.WithTimeout(t.Context(), wait.Patience)
	defer cancel()
	other, ended := *m.B.Config, make(chan error, 1)
	other.Gateway.Tenant.HashKey = strings.Repeat("k", 32)
	run := func() { ended <- agent.Run(ctx, agent.Options{Config: &other, Logger: slog.New(slog.DiscardHandler)}) }
	expectRefusal := func() {
		t.Helper()
		if err := <-ended; err == nil || !strings.Contains(err.Error(), "hash_key differs") {
			t.Fatalf("the agent ended with %v", err)
		}
	}

	go run()
	wait.For(t, "the agent to end", func() bool {
		_, _ = pay.Try(ctx, m.B) // It may or may not be listening.
		return len(ended) > 0 || app.Count("k") > 1
	})
	requesttest.Equal(t, "runs", app.Count("k"), 1)
	expectRefusal()

	// A region that is cut off must serve, so it finds out later.
	m.Cut()
	go run()
	awaitReady(t, m.B)
	m.Heal()
	expectRefusal()
	pay.Expect(t, m.A, "201 replayed")
}
