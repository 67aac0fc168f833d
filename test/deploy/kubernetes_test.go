package deploy

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

// object holds the fields that the tests read, of every kind in the manifests.
type object struct {
	Kind     string
	Metadata struct{ Name string }
	Data     map[string]string
	Spec     struct {
		Ports []struct {
			Port       int
			Protocol   string
			TargetPort string `yaml:"targetPort"`
		}
		Template struct{ Spec pod }
	}
}

type reference struct{ Name string }

type probe struct {
	Get struct{ Path, Port, Scheme string } `yaml:"httpGet"`
}

type containerPort struct {
	Name, Protocol string
	Number         int `yaml:"containerPort"`
}

type container struct {
	Args    []string
	Ports   []containerPort
	EnvFrom []struct {
		ConfigMap reference `yaml:"configMapRef"`
		Secret    reference `yaml:"secretRef"`
	} `yaml:"envFrom"`
	Mounts []struct {
		Name string
		Path string `yaml:"mountPath"`
	} `yaml:"volumeMounts"`
	Liveness  probe `yaml:"livenessProbe"`
	Readiness probe `yaml:"readinessProbe"`
}

type pod struct {
	Containers []container
	Volumes    []struct {
		Name      string
		ConfigMap reference `yaml:"configMap"`
		Secret    struct {
			Name string `yaml:"secretName"`
		}
	}
}

// cluster holds objects by "Kind/name".
type cluster map[string]object

// kustomize builds a region's overlay, made from us-east's as the docs say.
func kustomize(t *testing.T, region string) cluster {
	t.Helper()
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(root+"/deploy/kubernetes")); err != nil {
		t.Fatal(err)
	}
	overlay := filepath.Join(dir, "overlays/us-east")
	write(t, overlay+"/kustomization.yaml", strings.ReplaceAll(read(overlay, "kustomization.yaml"), "us-east", region))
	built, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), overlay)
	if err != nil {
		t.Fatal(err)
	}
	objects := cluster{}
	for _, resource := range built.Resources() {
		var o object
		if err := yaml.Unmarshal(must(resource.AsYAML()), &o); err != nil {
			t.Fatal(err)
		}
		objects[o.Kind+"/"+o.Metadata.Name] = o
	}
	return objects
}

// prepare gives a machine the files and environment of a workload's container.
func (c cluster) prepare(m *machine, workload string) container {
	data := func(configMap, secret string) map[string]string {
		values := c["ConfigMap/"+configMap].Data
		if secret != "" {
			values = c["Secret/"+secret].Data
		}
		if values == nil {
			m.t.Fatalf("%s needs %s%s, which nobody creates", workload, configMap, secret)
		}
		return values
	}
	spec := c[workload].Spec.Template.Spec
	main := spec.Containers[0]
	m.setenv("IDEMESH_CONFIG", imageConfig())
	for _, source := range main.EnvFrom {
		for name, value := range data(source.ConfigMap.Name, source.Secret.Name) {
			m.setenv(name, value)
			for i := range main.Args {
				main.Args[i] = strings.ReplaceAll(main.Args[i], "$("+name+")", value)
			}
		}
	}
	for _, mount := range main.Mounts {
		for _, volume := range spec.Volumes {
			if volume.Name == mount.Name {
				for name, text := range data(volume.ConfigMap.Name, volume.Secret.Name) {
					m.install(mount.Path+"/"+name, text)
				}
			}
		}
	}
	return main
}

func (c container) port(name string) containerPort {
	return c.Ports[slices.IndexFunc(c.Ports, func(p containerPort) bool { return p.Name == name })]
}

func TestTheServiceReachesGossipOverTCPAndUDP(t *testing.T) {
	objects := kustomize(t, "us-east")
	agent := objects["Deployment/idemesh"].Spec.Template.Spec.Containers[0]
	var got []string
	for _, exposed := range objects["Service/idemesh"].Spec.Ports {
		if target := agent.port(exposed.TargetPort); target.Number == exposed.Port && target.Protocol == exposed.Protocol {
			got = append(got, fmt.Sprint(exposed.Port, exposed.Protocol))
		}
	}
	if want := []string{"7070", "8080", "7946TCP", "7946UDP"}; !slices.Equal(got, want) {
		t.Errorf("the Service reaches %v, want %v", got, want)
	}
}

// loopbackCertificate borrows httptest's, which is its own authority.
func loopbackCertificate() (files map[string]string, trust *tls.Config) {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	cert := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	key := string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey))}))
	return map[string]string{"tls.crt": cert, "tls.key": key, "ca.crt": cert}, server.Client().Transport.(*http.Transport).TLSClientConfig
}

func TestKubernetesWorkloadsFormAMeshOverTLS(t *testing.T) {
	t.Parallel()
	estate, idemesh := newEstate(t), meshtest.Binary(t)
	certificate, trust := loopbackCertificate()
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "paid") }))
	t.Cleanup(upstream.Close)
	estate["payments.default.svc:3000"] = upstream.Listener.Addr().String()

	for region := range peerOf {
		objects := kustomize(t, region)
		objects["Secret/idemesh"] = object{Data: agentSecrets}
		objects["Secret/idemesh-owner"] = object{Data: map[string]string{"OWNER_URL": "postgres://owner:" + ownerPassword + "@db." + region + ".example:5432/app"}}
		objects["Secret/idemesh-tls"] = object{Data: certificate}

		// Kubernetes starts both at once, so the agent may be first.
		host := estate.host(t, region)
		agent := objects.prepare(host, "Deployment/idemesh")
		host.start(idemesh, agent.Args...)
		passes := func(p probe) {
			url := fmt.Sprintf("%s://127.0.0.1:%d%s", strings.ToLower(p.Get.Scheme), agent.port(p.Get.Port).Number, p.Get.Path)
			awaitPage(t, trust, host.localize(url))
		}
		passes(agent.Liveness)
		job := estate.host(t, region)
		step := objects.prepare(job, "Job/idemesh-migrate")
		succeed(t, job.command(idemesh, step.Args...))
		passes(agent.Readiness)
	}
	for region, peer := range peerOf {
		awaitPage(t, trust, "https://"+estate["agent."+region+".example:7070"]+"/metrics", meshWith(peer)...)
		got := call(trust, http.MethodPost, "https://"+estate["agent."+region+".example:8080"]+"/payments", "{}", "Idempotency-Key", region, "X-Tenant-ID", "shop")
		if got != (answer{http.StatusOK, "paid"}) {
			t.Errorf("the gateway of %s answered %v", region, got)
		}
	}
}
