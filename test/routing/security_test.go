package routing

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/certtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestAdminRoutesAreGuardedAndProbesAreNot(t *testing.T) {
	t.Parallel()
	w := startWorld(t, 2, func(c *config.Config) {
		if c.Region == "a" {
			c.AdminToken = "the-token"
		}
	})
	for _, path := range []string{"/v1/status", "/v1/mesh", "/v1/overrides", "/v1/overrides/history", "/v1/compensations"} {
		w.expect(w.send("GET", w.A.AgentURL()+path, ""), "401")
		w.expect(w.send("GET", w.A.AgentURL()+path, "", "Authorization", "Bearer the-token"), "200")
		w.expect(w.send("GET", w.B.AgentURL()+path, ""), "200")
		w.expect(w.send("GET", w.B.AgentURL()+path, "", "Sec-Fetch-Site", "cross-site"), "403")
		w.expect(w.send("GET", w.B.AgentURL()+path, "", "Host", "shop.example"), "403")
	}
	w.expect(w.drain(w.A, "a", "b", ""), "401")
	w.expect(w.send("GET", w.A.AgentURL()+"/v1/route", ""), "401")
	w.expect(w.send("POST", w.B.AgentURL()+"/peer/v1/failover/exchange", "[]"), "401")
	for _, path := range []string{"/healthz", "/readyz", "/metrics"} {
		w.expect(w.send("GET", w.A.AgentURL()+path, ""), "200")
	}
}

func TestSecretRotatesOneRegionAtATime(t *testing.T) {
	t.Parallel()
	w := startWorld(t, 2, func(c *config.Config) { alwaysAsk(c); c.OnUnreachable = config.Refuse })
	w.CutFeeds()
	old, fresh := w.A.Config.Secret, strings.Repeat("n", 32)
	for step, secrets := range [][]string{{old, fresh}, {fresh, old}, {fresh, ""}} {
		for _, r := range w.Regions {
			r.Config.Secret, r.Config.AcceptedSecrets = secrets[0], secrets[1:]
			r.Reload()
			key := fmt.Sprint(r.Name, step)
			w.expect(w.pay(w.A, key), "201 a new_key")
			w.expect(w.pay(w.B, key), "201 a found_at_peer")
		}
	}
	if ignored := w.A.Metric("idemesh_routing_ignored_forwards_total"); ignored != 0 {
		t.Errorf("%v forwards were not believed", ignored)
	}
	w.B.Config.Secret = old
	w.B.Reload()
	w.expect(w.pay(w.B, "retired"), "503 b peer_unreachable")
}

func TestOnlyPeersNeedACertificate(t *testing.T) {
	t.Parallel()
	ours := certtest.New(t)
	secure := strings.NewReplacer("http://", "https://").Replace
	w := newWorld(t, 2, func(c *config.Config) {
		alwaysAsk(c)
		c.TLS = ours.Files()
		for name, region := range c.Regions {
			region.Agent, region.Gateway = secure(region.Agent), secure(region.Gateway)
			c.Regions[name] = region
		}
	})
	for _, r := range w.Regions {
		r.Migrate()
		r.Launch()
		wait.NoError(t, "the admin API", func() error {
			_, err := admin.Get[agent.Status](t.Context(), r.Config, agent.StatusPath)
			return err
		})
	}
	w.expect(w.post(secure(w.A.GatewayURL()), "untrusted", ""), "0")
	w.expect(w.pay(w.A, "plain"), "400")
	roots, err := w.A.Config.TLS.ServerAuthorities()
	if err != nil {
		t.Fatal(err)
	}
	w.client = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true, DisableKeepAlives: true}}
	for _, path := range []string{"/readyz", "/metrics", "/v1/status"} {
		w.expect(w.send("GET", secure(w.A.AgentURL())+path, ""), "200")
	}
	w.expect(w.send("POST", secure(w.A.AgentURL())+"/peer/v1/feed", "{}"), "403")
	w.expect(w.post(secure(w.A.GatewayURL()), "k", ""), "201 a new_key")
	w.Converge()

	// A forward is believed only with a certificate.
	w.expect(w.send("POST", secure(w.B.AgentURL())+"/v1/overrides", `{"from": "b", "to": "a", "author": "t", "reason": "t"}`), "200")
	ignored := func() bool {
		w.expect(w.post(secure(w.B.GatewayURL()), "k", ""), "201 a override")
		return !strings.Contains(w.send("GET", secure(w.A.AgentURL())+"/metrics", "").body, "idemesh_routing_ignored_forwards_total 0")
	}
	if ignored() {
		t.Error("a peer's forward was not believed")
	}
	if grpc := w.post(secure(w.B.GatewayURL()), "call", "", "Content-Type", "application/grpc"); grpc.header.Get("Idemesh-Region") != "a" {
		t.Errorf("gRPC was not forwarded: %+v", grpc)
	}
	certtest.New(t).Trust(w.A.Config.TLS.ClientCA)
	wait.For(t, "a forward to be ignored", ignored)
	if out, _, err := w.B.TryCommand("doctor"); err == nil || !strings.Contains(out, "tls.client_ca") {
		t.Errorf("doctor: %v\n%s", err, out)
	}
}
