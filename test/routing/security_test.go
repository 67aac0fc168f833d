package routing

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/config"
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
			r.Stop()
			r.Config.Secret, r.Config.AcceptedSecrets = secrets[0], secrets[1:]
			r.Start()
			w.client.CloseIdleConnections()
			key := fmt.Sprint(r.Name, step)
			w.expect(w.pay(w.A, key), "201 a new_key")
			w.expect(w.pay(w.B, key), "201 a found_at_peer")
		}
	}
	if ignored := w.A.Metric("idemesh_routing_ignored_forwards_total"); ignored != 0 {
		t.Errorf("%v forwards were not believed", ignored)
	}
	w.B.Stop()
	w.B.Config.Secret = old
	w.B.Start()
	w.expect(w.pay(w.B, "retired"), "503 b peer_unreachable")
}

func TestBothListenersSpeakTLSAndFollowARenewal(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	files := config.TLS{Cert: filepath.Join(dir, "cert.pem"), Key: filepath.Join(dir, "key.pem"), CA: filepath.Join(dir, "cert.pem")}
	writeCertificate(t, files)
	secure := strings.NewReplacer("http://", "https://").Replace
	w := newWorld(t, 2, func(c *config.Config) {
		alwaysAsk(c)
		c.TLS = files
		for name, region := range c.Regions {
			region.Agent, region.Gateway = secure(region.Agent), secure(region.Gateway)
			c.Regions[name] = region
		}
	})
	w.CutFeeds()
	for _, r := range w.Regions {
		r.Migrate()
		r.Launch()
		wait.NoError(t, "the admin API", func() error {
			_, err := admin.Get[agent.Status](t.Context(), r.Config, agent.StatusPath)
			return err
		})
	}
	trusting := func() *http.Client {
		trust, err := files.Client()
		if err != nil {
			t.Fatal(err)
		}
		return &http.Client{Transport: &http.Transport{TLSClientConfig: trust, ForceAttemptHTTP2: true, DisableKeepAlives: true}}
	}
	w.expect(w.post(secure(w.A.GatewayURL()), "untrusted", ""), "0")
	w.expect(w.pay(w.A, "plain"), "400")
	w.client = trusting()
	w.expect(w.post(secure(w.A.GatewayURL()), "k", ""), "201 a new_key")
	w.expect(w.post(secure(w.B.GatewayURL()), "k", ""), "201 a found_at_peer")

	writeCertificate(t, files)
	w.client = trusting()
	wait.Equal(t, "the new certificate", 200, func() int { return w.send("GET", secure(w.A.AgentURL())+"/healthz", "").status })
}

// writeCertificate saves its files as a Windows editor would.
func writeCertificate(t *testing.T, files config.TLS) {
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	check(err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)
	for path, block := range map[string]*pem.Block{files.Cert: {Type: "CERTIFICATE", Bytes: certificate}, files.Key: {Type: "PRIVATE KEY", Bytes: private}} {
		check(os.WriteFile(path, []byte("\uFEFF"+strings.ReplaceAll(string(pem.EncodeToMemory(block)), "\n", "\r\n")), 0o600))
	}
}
