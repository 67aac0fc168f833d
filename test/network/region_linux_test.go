//go:build long

package network

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/mesh/feed"
	"github.com/idemesh/idemesh/internal/sandbox/certtest"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// settings has gossip, whose port the router closes, and otherwise the defaults.
const settings = `
region: NAME
secret: ${file:DIR/secret}
accepted_secrets: ["${file:DIR/accepted}"]
admin_token: the-token
listen: {agent: "0.0.0.0:7070", gateway: "0.0.0.0:8443", gossip: "0.0.0.0:7946"}
table: {effect: response.id}
compensation:
  webhook: {url: "http://127.0.0.1:3000/undo", secret: whsec_AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA}
gateway:
  upstream: http://127.0.0.1:3000
  tenant: {header: X-Tenant}
  trusted_proxy: true
  routes:
    - {match: POST /pay/, scope: pay, mode: enforce}
    - {match: POST /transfer/, scope: transfer, mode: enforce, consistency: quorum}
`

// region is a host with its own Postgres, application and agent. Its clients have no certificate.
type region struct {
	namespace
	name, address, dir string
	db                 pgserver.Database
	tls                config.TLS
	client             *http.Client
	agent              *exec.Cmd
}

func newRegion(t *testing.T, name string, wan *router, authority *certtest.Authority, application http.Handler) *region {
	r := &region{name: name, dir: t.TempDir()}
	r.namespace, r.address = wan.addHost()
	r.tls = authority.Files(func(c *x509.Certificate) { c.IPAddresses = []net.IP{net.ParseIP(r.address)} })
	roots, err := r.tls.ServerAuthorities()
	must(t, err)
	r.client = &http.Client{Timeout: wait.Patience, Transport: &http.Transport{DialContext: r.dial, TLSClientConfig: &tls.Config{RootCAs: roots}, MaxIdleConnsPerHost: 16}}
	must(t, r.do(func() error {
		server, err := pgserver.Start(t.Context(), pgserver.Options{Settings: map[string]string{"listen_addresses": "0.0.0.0"}})
		if err != nil {
			return err
		}
		t.Cleanup(func() { _ = server.Close() })
		r.db, err = server.CreateDatabase(t.Context(), "app")
		return err
	}))
	must(t, r.do(func() error {
		listener, err := net.Listen("tcp", "127.0.0.1:3000")
		if err == nil {
			server := &http.Server{Handler: application}
			go func() { _ = server.Serve(listener) }()
			t.Cleanup(func() { _ = server.Close() })
		}
		return err
	}))
	return r
}

func (r *region) GatewayURL() string { return fmt.Sprintf("https://%s:%d", r.address, gatewayPort) }
func (r *region) agentURL() string   { return fmt.Sprintf("https://%s:%d", r.address, agentPort) }

func (r *region) write(name, text string) {
	must(r.t, os.WriteFile(filepath.Join(r.dir, name), []byte(text), 0o600))
}

// list writes the file of a mesh of those regions. It names no other's database.
func (r *region) list(regions []*region) {
	text := strings.NewReplacer("NAME", r.name, "DIR", r.dir).Replace(settings)
	text += fmt.Sprintf("tls: {cert: %q, key: %q, ca: %q, client_ca: %q}\nregions:\n", r.tls.Cert, r.tls.Key, r.tls.CA, r.tls.ClientCA)
	for _, other := range regions {
		text += fmt.Sprintf("  %s:\n    agent: %s\n    gateway: %s\n    gossip: %s:7946\n", other.name, other.agentURL(), other.GatewayURL(), other.address)
		if other == r {
			text += fmt.Sprintf("    database: %q\n", r.db.URL(pgserver.Agent))
		}
	}
	r.write("idemesh.yaml", text)
}

func (r *region) idemesh(args ...string) *exec.Cmd {
	cmd := exec.Command("ip", append([]string{"netns", "exec", r.id, meshtest.Binary(r.t)}, args...)...)
	cmd.Dir, cmd.Env = r.dir, []string{}
	return cmd
}

// try returns all that a command prints, and then how it ended.
func (r *region) try(args ...string) string {
	out, err := r.idemesh(args...).CombinedOutput()
	return fmt.Sprintf("%s\nended with %v", out, err)
}

const succeeded = "ended with <nil>"

// command must print all the parts.
func (r *region) command(line string, parts ...string) {
	r.t.Helper()
	requesttest.Contains(r.t, r.try(strings.Fields(line)...), parts...)
}

func (r *region) start() {
	r.command("migrate --database "+r.db.URL(pgserver.Owner), succeeded)
	log, err := os.Create(filepath.Join(r.dir, "log"))
	must(r.t, err)
	defer log.Close()
	r.agent = r.idemesh("run")
	r.agent.Stderr = log
	must(r.t, r.agent.Start())
	r.t.Cleanup(func() {
		if r.stop(); r.t.Failed() {
			r.t.Logf("the log of %s:\n%s", r.name, r.log())
		}
	})
}

func (r *region) stop() {
	if r.agent.ProcessState == nil {
		_ = r.agent.Process.Signal(syscall.SIGTERM)
		if err := r.agent.Wait(); err != nil {
			r.t.Errorf("the agent of %s: %v", r.name, err)
		}
	}
}

func (r *region) log() string {
	log, _ := os.ReadFile(filepath.Join(r.dir, "log"))
	return string(log)
}

func (r *region) reload() {
	reloads := func() int { return strings.Count(r.log(), "configuration reloaded") }
	before := reloads()
	must(r.t, r.agent.Process.Signal(syscall.SIGHUP))
	wait.Equal(r.t, "the reloads of "+r.name, before+1, reloads)
}

func (r *region) get(path string, answer any) error {
	request, _ := http.NewRequest(http.MethodGet, r.agentURL()+path, nil)
	request.Header.Set("Authorization", "Bearer the-token")
	response, err := r.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s gave %s", path, response.Status)
	}
	return json.NewDecoder(response.Body).Decode(answer)
}

// awaitMesh waits until each region streams from, reaches and votes with all the others.
func awaitMesh(regions []*region) {
	for _, r := range regions {
		wait.NoError(r.t, r.name+" to be in the mesh", func() error {
			var status agent.Status
			if err := r.get(agent.StatusPath, &status); err != nil {
				return err
			}
			whole := status.Quorum.Voting && !status.Quorum.Changing && len(status.Quorum.Regions) == len(regions) && len(status.Routing.Silent) == 0
			for _, peer := range status.Peers {
				whole = whole && peer.State == feed.Streaming
			}
			if !whole {
				return fmt.Errorf("its status is %+v", status)
			}
			return nil
		})
	}
}
