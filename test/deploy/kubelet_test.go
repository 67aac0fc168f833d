//go:build long

package deploy

import (
	"crypto/tls"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"sync/atomic"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/loopback"
)

// kubelet stands in for every node's kubelet, and for the Services. It runs a Pod's
// own command as a local process, and reports to the API server what became of it.
// Each namespace is named for its region.
type kubelet struct {
	*controlPlane
	idemesh string
	estate  ports
	secrets map[string]map[string]map[string]string
	clients *tls.Config

	agents map[string]*agentPod
	// ready holds the Pods that the Services lead to.
	ready atomic.Pointer[[]*agentPod]
	// migrations holds what each Job's Pod printed.
	migrations []string
	// afterSync checks what must hold at all times.
	afterSync func()
}

type pod struct {
	Metadata struct {
		Name, Namespace string
		Deleted         string `yaml:"deletionTimestamp"`
	}
	Spec   podSpec
	Status struct{ Phase string }
}

type agentPod struct {
	pod
	// addresses hold the loopback address of each of its ports.
	addresses ports
	readiness string
	stop      func()
	reported  string
}

func (k *kubelet) sync() {
	var ready []*agentPod
	for _, p := range list[pod](k.controlPlane, "/api/v1/pods") {
		path := "/api/v1/namespaces/" + p.Metadata.Namespace + "/pods/" + p.Metadata.Name
		agent := k.agents[p.Metadata.Name]
		switch {
		case p.Spec.Node == "":
		case p.Metadata.Deleted != "":
			if agent != nil {
				agent.stop()
				delete(k.agents, p.Metadata.Name)
			}
			k.call(http.MethodDelete, path+"?gracePeriodSeconds=0", "")
		case agent != nil:
			status := "False"
			if call(k.clients, http.MethodGet, agent.readiness, "").status == http.StatusOK {
				status, ready = "True", append(ready, agent)
			}
			if status != agent.reported {
				agent.reported = status
				k.report(path, `"phase": "Running", "conditions": [{"type": "Ready", "status": %q, "lastTransitionTime": %q}]`, status, time.Now().Format(time.RFC3339))
			}
		case p.Status.Phase == "Pending":
			k.launch(path, p)
		}
	}
	k.ready.Store(&ready)
	k.afterSync()
}

func (k *kubelet) report(path, format string, args ...any) {
	if got := k.call(http.MethodPatch, path+"/status", `{"status": {`+fmt.Sprintf(format, args...)+`}}`); got.status != http.StatusOK && got.status != http.StatusNotFound {
		k.t.Fatalf("reporting on %s: %v", path, got)
	}
}

func (k *kubelet) launch(path string, p pod) {
	region, own := p.Metadata.Namespace, ports{}
	m := newMachine(k.t, func(host, port string) string {
		if host == "0.0.0.0" || host == "127.0.0.1" {
			return own.of(k.t, port)
		}
		return k.estate.of(k.t, host+":"+port)
	})
	namespace := sources{map[string]map[string]string{}, k.secrets[region]}
	for _, o := range list[object](k.controlPlane, "/api/v1/namespaces/"+region+"/configmaps") {
		namespace.configMaps[o.Metadata.Name] = o.Data
	}
	main := namespace.prepare(m, p.Spec)
	if main.Args[0] == "run" {
		k.agents[p.Metadata.Name] = &agentPod{pod: p, addresses: own, readiness: main.url(m, main.Readiness), stop: m.start(k.idemesh, main.Args...)}
		return
	}
	out, err := m.command(k.idemesh, main.Args...).CombinedOutput()
	k.migrations = append(k.migrations, string(out))
	phase := "Succeeded"
	if err != nil {
		phase = "Failed"
	}
	k.report(path, `"phase": %q`, phase)
}

// run keeps the Pods running until a command ends.
func (k *kubelet) run(cmd *exec.Cmd) error {
	var out strings.Builder
	cmd.Stdout, cmd.Stderr = &out, &out
	ended := make(chan error, 1)
	go func() { ended <- cmd.Run() }()
	for {
		select {
		case err := <-ended:
			k.sync()
			if err != nil {
				return fmt.Errorf("%s: %w\n%s", cmd, err, &out)
			}
			return nil
		case <-time.After(300 * time.Millisecond):
			k.sync()
		}
	}
}

// serving returns the Pods that a region's Service leads to.
func (k *kubelet) serving(region string) (agents []*agentPod) {
	for _, agent := range *k.ready.Load() {
		if agent.Metadata.Namespace == region {
			agents = append(agents, agent)
		}
	}
	return agents
}

// balance gives each TCP connection to a port of a region's Service to any of its ready Pods.
func (k *kubelet) balance(region, port string) {
	listener := must(loopback.Listen(k.estate.of(k.t, "agent."+region+".example:"+port)))
	k.t.Cleanup(func() { _ = listener.Close() })
	pass := func(client net.Conn) {
		defer client.Close()
		agents := k.serving(region)
		if len(agents) == 0 {
			return
		}
		server, err := net.Dial("tcp", agents[rand.N(len(agents))].addresses[port])
		if err != nil {
			return
		}
		go func() {
			_, _ = io.Copy(server, client)
			_ = server.Close()
		}()
		_, _ = io.Copy(client, server)
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go pass(client)
		}
	}()
}
