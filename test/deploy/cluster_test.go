//go:build long

package deploy

import (
	"crypto/rand"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// us-east is installed by Helm, and eu-west from plain manifests. Both namespaces enforce the restricted level.
func TestTheChartServesThroughDrainsOutagesAndUpgradesLong(t *testing.T) {
	const us, eu = "us-east", "eu-west"
	estate, databases := newEstate(t)
	estate.addApplication(t)
	k := &kubelet{idemesh: meshtest.Binary(t), controlPlane: startControlPlane(t), estate: estate, agents: map[string]*agentPod{}, afterSync: func() {}}
	k.secrets, k.clients = newSecrets(t)
	k.sync()
	k.addNode("one")
	k.addNode("two")
	for region := range peerOf {
		succeed(t, k.kubectl("", "create", "namespace", region))
		succeed(t, k.kubectl("", "label", "namespace", region, "pod-security.kubernetes.io/enforce=restricted"))
		for _, port := range []string{"7070", "7946", "8080"} {
			k.balance(region, port)
		}
	}
	do := func(cmd *exec.Cmd) {
		t.Helper()
		if err := k.run(cmd); err != nil {
			t.Fatal(err, k.migrations)
		}
	}
	refused := func(cmd *exec.Cmd, why string) {
		t.Helper()
		if err := k.run(cmd); err == nil || !strings.Contains(err.Error(), why) {
			t.Fatalf("%s gave %v, want %q", cmd, err, why)
		}
	}
	inCluster := []string{"--kubeconfig", k.kubeconfig(), "-n", us, "--wait", "--timeout", "3m"}
	release := func(action, set string) *exec.Cmd {
		return helm(t, action, us, append(inCluster, "--set", set, "--set-json",
			`networkPolicy={"enabled": true, "agentFrom": [{"podSelector": {}}], "gatewayFrom": [{"podSelector": {}}]}`)...)
	}
	settle := func(region string) {
		t.Helper()
		do(k.kubectl("", "-n", region, "rollout", "status", "deployment/idemesh", "--timeout=3m"))
		wait.Equal(t, "the Pods of "+region, 2, func() int { k.sync(); return len(k.serving(region)) })
	}
	metrics := func(agent *agentPod) string { return "https://" + agent.addresses["7070"] + "/metrics" }
	replicates := func() {
		t.Helper()
		for region, peer := range peerOf {
			table := func(region string) *pgtest.DB {
				return pgtest.Use(t, pgserver.Database{Server: databases[region], Name: "app"})
			}
			key, there := rand.Text(), table(peer)
			table(region).Exec(pgtest.Owner, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('t', 's', $1, 'h')", key)
			wait.Equal(t, "a key of "+region, 1, func() int {
				k.sync()
				return pgtest.Value[int](there, "SELECT count(*) FROM idempotency_keys WHERE key = $1", key)
			})
			for _, agent := range k.serving(region) {
				awaitPage(t, k.clients, metrics(agent), `idemesh_gossip_alive{peer="`+peer+`"} 1`)
			}
		}
	}
	runs := func(image string) {
		t.Helper()
		settle(us)
		if agents := k.serving(us); agents[0].Spec.Node == agents[1].Spec.Node || agents[0].Spec.Containers[0].Image != image || agents[1].Spec.Containers[0].Image != image {
			t.Fatalf("want %s on two nodes, but the Pods are %+v and %+v", image, agents[0].Spec, agents[1].Spec)
		}
	}

	t.Log("install")
	do(release("install", "image=idemesh:v1"))
	runs("idemesh:v1")
	refused(k.kubectl("", "-n", us, "run", "plain", "--image=idemesh:v1"), `violates PodSecurity "restricted`)
	k.afterSync = func() {
		if got := call(k.clients, http.MethodGet, "https://"+estate["agent."+us+".example:8080"]+"/catalog", ""); got != paid {
			t.Fatalf("the Service answered %v", got)
		}
	}
	for _, image := range []string{"idemesh:v1", "idemesh:v2"} {
		do(k.kubectl(render(t, eu, "--set", "image="+image), "-n", eu, "apply", "-f", "-"))
		settle(eu)
	}
	replicates()

	t.Log("drain the leader's node, and then the last one")
	leader := slices.IndexFunc(k.serving(us), func(agent *agentPod) bool {
		return strings.Contains(call(k.clients, http.MethodGet, metrics(agent), "").body, "\nidemesh_leader 1")
	})
	first, last := k.serving(us)[leader].Spec.Node, k.serving(us)[1-leader].Spec.Node
	do(k.kubectl("", "drain", first, "--timeout=3m"))
	settle(us)
	replicates()
	refused(k.kubectl("", "drain", last, "--timeout=15s"), "disruption budget")
	do(k.kubectl("", "uncordon", first, last))
	settle(us)
	settle(eu)

	t.Log("replace every Pod while the database is down")
	databases[us].Crash()
	do(k.kubectl("", "-n", us, "rollout", "restart", "deployment/idemesh"))
	settle(us)
	if err := databases[us].Restart(t.Context()); err != nil {
		t.Fatal(err)
	}
	replicates()

	t.Log("upgrade")
	before := len(k.migrations)
	do(release("upgrade", "image=idemesh:v2"))
	runs("idemesh:v2")
	if len(k.migrations) != before+1 {
		t.Errorf("the upgrade ran migrate %d times", len(k.migrations)-before)
	}
	replicates()

	t.Log("a wrong setting replaces no Pod")
	refused(release("upgrade", "image=idemesh:v3,config.leese=1s"), "pre-upgrade hooks failed")
	if said := k.migrations[len(k.migrations)-1]; !strings.Contains(said, "leese") {
		t.Errorf("migrate said %s", said)
	}
	runs("idemesh:v2")

	t.Log("roll back")
	rollback := helm(t, "rollback", us)
	rollback.Args = slices.Concat(rollback.Args[:3], []string{"1"}, inCluster)
	do(rollback)
	runs("idemesh:v1")
	replicates()
}
