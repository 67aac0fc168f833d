//go:build long

package deploy

import (
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"

	"github.com/idemesh/idemesh/internal/sandbox/certtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// controlPlane is a real etcd, API server, controller manager and scheduler, on loopback.
type controlPlane struct {
	t                    *testing.T
	bin, dir, url, token string
	trust                *tls.Config
}

func startControlPlane(t *testing.T) *controlPlane {
	prefix := must(filepath.Abs(root + "/bin/kubernetes"))
	if _, err := os.Stat(prefix + "/bin/kubectl"); err != nil {
		succeed(t, exec.Command("micromamba", "create", "-q", "-y", "-p", prefix, "--override-channels", "-c", "conda-forge",
			"etcd=3.4.16", "kubernetes-server=1.34.3", "kubernetes-client=1.34.3"))
	}
	addresses, files := ports{}, certtest.New(t).Files()
	for _, file := range []string{files.Cert, files.Key, files.CA} {
		write(t, file, strings.TrimPrefix(read(file), "\uFEFF"))
	}
	c := &controlPlane{
		t: t, bin: prefix + "/bin/", dir: t.TempDir(), url: "https://" + addresses.of(t, "api"), token: rand.Text(),
		trust: &tls.Config{RootCAs: must(files.ServerAuthorities())},
	}
	write(t, c.dir+"/tokens", c.token+",admin,1,system:masters\n")
	write(t, c.kubeconfig(), fmt.Sprintf(`{apiVersion: v1, kind: Config, current-context: test, contexts: [{name: test, context: {cluster: test, user: admin}}],
clusters: [{name: test, cluster: {server: %q, certificate-authority: %q}}], users: [{name: admin, user: {token: %q}}]}`, c.url, files.CA, c.token))

	etcd, etcdPeer := "http://"+addresses.of(t, "etcd"), "http://"+addresses.of(t, "etcd peer")
	c.start("etcd", "--data-dir=etcd", "--listen-client-urls="+etcd, "--advertise-client-urls="+etcd,
		"--listen-peer-urls="+etcdPeer, "--initial-advertise-peer-urls="+etcdPeer, "--initial-cluster=default="+etcdPeer)
	_, port, _ := net.SplitHostPort(addresses["api"])
	c.start("kube-apiserver", "--etcd-servers="+etcd, "--bind-address=127.0.0.1", "--advertise-address=127.0.0.1", "--secure-port="+port,
		"--endpoint-reconciler-type=none", "--service-cluster-ip-range=192.0.2.0/24", "--token-auth-file=tokens", "--authorization-mode=RBAC",
		"--tls-cert-file="+files.Cert, "--tls-private-key-file="+files.Key,
		"--service-account-issuer=test", "--service-account-key-file="+files.Cert, "--service-account-signing-key-file="+files.Key)
	wait.Equal(t, "the API server", answer{http.StatusOK, "ok"}, func() answer { return c.call(http.MethodGet, "/readyz", "") })
	client := []string{"--kubeconfig=" + c.kubeconfig(), "--secure-port=0", "--leader-elect=false"}
	c.start("kube-scheduler", client...)
	// The nodes send no heartbeats.
	c.start("kube-controller-manager", append(client, "--node-monitor-grace-period=1h",
		"--controllers=deployment,replicaset,job,disruption,serviceaccount,garbagecollector,nodelifecycle")...)
	return c
}

func (c *controlPlane) kubeconfig() string { return c.dir + "/kubeconfig" }

func (c *controlPlane) start(program string, args ...string) {
	cmd := exec.CommandContext(c.t.Context(), c.bin+program, args...)
	var log strings.Builder
	cmd.Dir, cmd.Env, cmd.Stderr = c.dir, []string{"HOME=" + c.dir}, &log
	if err := cmd.Start(); err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(func() {
		_ = cmd.Wait() // The test's context has killed it.
		if c.t.Failed() {
			c.t.Logf("the log of %s ends:\n%s", program, log.String()[max(0, log.Len()-2000):])
		}
	})
}

func (c *controlPlane) kubectl(input string, args ...string) *exec.Cmd {
	cmd := exec.Command(c.bin+"kubectl", append([]string{"--kubeconfig", c.kubeconfig()}, args...)...)
	cmd.Env, cmd.Stdin = []string{"HOME=" + c.dir}, strings.NewReader(input)
	return cmd
}

func (c *controlPlane) call(method, path, patch string) answer {
	return call(c.trust, method, c.url+path, patch, "Authorization", "Bearer "+c.token, "Content-Type", "application/strategic-merge-patch+json")
}

func list[T any](c *controlPlane, path string) []T {
	var found struct{ Items []T }
	got := c.call(http.MethodGet, path, "")
	if err := yaml.Unmarshal([]byte(got.body), &found); err != nil || got.status != http.StatusOK {
		c.t.Fatalf("%s gives %v: %v", path, got, err)
	}
	return found.Items
}

func (c *controlPlane) addNode(name string) {
	succeed(c.t, c.kubectl(fmt.Sprintf(`{"apiVersion": "v1", "kind": "Node", "metadata": {"name": %q, "labels": {"kubernetes.io/hostname": %[1]q}},
"status": {"capacity": {"cpu": 8, "memory": "8Gi", "pods": 20}, "conditions": [{"type": "Ready", "status": "True"}]}}`, name), "create", "-f", "-"))
}
