package deploy

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/certtest"
)

// object holds the fields that the tests read, of every kind in the manifests.
type object struct {
	Kind     string
	Metadata struct{ Name string }
	Data     map[string]string
	Spec     struct{ Template struct{ Spec podSpec } }
}

type reference struct{ Name string }

type probe struct {
	Get struct{ Path, Port, Scheme string } `yaml:"httpGet"`
}

type containerPort struct {
	Name   string
	Number int `yaml:"containerPort"`
}

type container struct {
	Image   string
	Args    []string
	Ports   []containerPort
	EnvFrom []struct {
		Secret reference `yaml:"secretRef"`
	} `yaml:"envFrom"`
	Mounts []struct {
		Name string
		Path string `yaml:"mountPath"`
	} `yaml:"volumeMounts"`
	Liveness  probe `yaml:"livenessProbe"`
	Readiness probe `yaml:"readinessProbe"`
}

type podSpec struct {
	Node       string `yaml:"nodeName"`
	Containers []container
	Volumes    []struct {
		Name      string
		ConfigMap reference `yaml:"configMap"`
		Secret    struct {
			Name string `yaml:"secretName"`
		}
	}
}

// sources hold the data of a namespace's ConfigMaps and Secrets, by their names.
type sources struct{ configMaps, secrets map[string]map[string]string }

// prepare gives a machine the files and environment of a Pod's container.
func (s sources) prepare(m *machine, spec podSpec) container {
	data := func(configMap, secret string) map[string]string {
		values := s.configMaps[configMap]
		if secret != "" {
			values = s.secrets[secret]
		}
		if values == nil {
			m.t.Fatalf("a Pod needs %s%s, which nobody creates", configMap, secret)
		}
		return values
	}
	main := spec.Containers[0]
	m.setenv("IDEMESH_CONFIG", imageConfig())
	for _, source := range main.EnvFrom {
		for name, value := range data("", source.Secret.Name) {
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

// url is where a kubelet on the machine would send the probe.
func (c container) url(m *machine, p probe) string {
	port := c.Ports[slices.IndexFunc(c.Ports, func(port containerPort) bool { return port.Name == p.Get.Port })]
	return m.localize(fmt.Sprintf("%s://127.0.0.1:%d%s", strings.ToLower(p.Get.Scheme), port.Number, p.Get.Path))
}

// newSecrets returns each region's Secrets as the docs have them made, and what a client with no certificate needs.
func newSecrets(t *testing.T) (map[string]map[string]map[string]string, *tls.Config) {
	files := certtest.New(t).Files()
	secrets := map[string]map[string]map[string]string{}
	for region := range peerOf {
		secrets[region] = map[string]map[string]string{
			"idemesh":       agentSecrets,
			"idemesh-owner": {"OWNER_URL": "postgres://owner:" + ownerPassword + "@db." + region + ".example:5432/app"},
			"idemesh-tls":   {"tls.crt": read(files.Cert), "tls.key": read(files.Key), "ca.crt": read(files.CA)},
		}
	}
	return secrets, &tls.Config{RootCAs: must(files.ServerAuthorities())}
}

// paid is every answer of the application that addApplication starts.
var paid = answer{http.StatusOK, "paid"}

func (p ports) addApplication(t *testing.T) {
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, paid.body) }))
	t.Cleanup(upstream.Close)
	p["payments.default.svc:3000"] = upstream.Listener.Addr().String()
}
