package deploy

import (
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

// helm runs the one that scripts/test-tools.sh installs, with the chart and its example values.
func helm(t *testing.T, action, region string, args ...string) *exec.Cmd {
	cmd := exec.Command("bin/helm/bin/helm", action, "idemesh", "deploy/helm", "-f", "deploy/kubernetes/values.yaml", "--set", "region="+region)
	cmd.Args, cmd.Dir, cmd.Env = append(cmd.Args, args...), root, []string{"HOME=" + t.TempDir()}
	return cmd
}

func render(t *testing.T, region string, args ...string) string {
	t.Helper()
	cmd := helm(t, "template", region, args...)
	var complaints strings.Builder
	cmd.Stderr = &complaints
	manifests, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v (make test-tools installs helm)\n%s", cmd, err, &complaints)
	}
	return string(manifests)
}

// parse returns the objects by kind, but for the ConfigMaps, whose data it returns by name.
func parse(t *testing.T, manifests string) (objects map[string]object, configMaps map[string]map[string]string) {
	objects, configMaps = map[string]object{}, map[string]map[string]string{}
	for document := range strings.SplitSeq(manifests, "\n---\n") {
		var o object
		if err := yaml.Unmarshal([]byte(document), &o); err != nil {
			t.Fatal(err)
		}
		if o.Kind == "ConfigMap" {
			configMaps[o.Metadata.Name] = o.Data
		} else {
			objects[o.Kind] = o
		}
	}
	return objects, configMaps
}

func TestThePlainManifestsAreTheChartsRendering(t *testing.T) {
	if render(t, "us-east") != read(root, "deploy/kubernetes/us-east.yaml") {
		t.Error("deploy/kubernetes/us-east.yaml is out of date: run make manifests")
	}
}

func TestTheChartRefusesBadValuesAndNamesThem(t *testing.T) {
	for set, named := range map[string]string{
		"replica=3":                                  "'replica' not allowed",
		"replicas=two":                               "/replicas",
		"image=idemesh":                              "/image",
		"region=mars":                                "has only eu-west, us-east",
		"config.secret=in-the-open":                  "/config/secret",
		"config.listen.agent=:7071":                  "/config/listen",
		"podSpec.hostNetwork=true":                   "hostNetwork",
		"networkPolicy.enabled=true":                 "/networkPolicy/agentFrom",
		"service.spec.loadBalancerSourceRanges=null": "loadBalancerSourceRanges",
	} {
		if out, err := helm(t, "template", "us-east", "--set", set).CombinedOutput(); err == nil || !strings.Contains(string(out), named) {
			t.Errorf("--set %s gave %v, and does not say %q:\n%.400s", set, err, named, out)
		}
	}
}

func TestANewImageOrConfigurationGetsANewJob(t *testing.T) {
	seen := map[string]bool{}
	for _, set := range []string{"replicas=2", "image=idemesh:v2", "config.lease=20s"} {
		objects, _ := parse(t, render(t, "us-east", "--set", set))
		seen[objects["Job"].Metadata.Name] = true
	}
	if len(seen) != 3 {
		t.Errorf("the Jobs are named %v", seen)
	}
}

func TestTheChartRendersItsOptionalParts(t *testing.T) {
	manifests := render(t, "us-east", "--set", "serviceMonitor.enabled=true,prometheusRule.enabled=true,networkPolicy.enabled=true",
		"--set-json", `networkPolicy.agentFrom=[{"podSelector": {}}],networkPolicy.gatewayFrom=[{"podSelector": {}}]`,
		"--set-json", `volumes=[{"name": "db", "secret": {"secretName": "db"}}],volumeMounts=[{"name": "db", "mountPath": "/etc/db"}]`)
	objects, _ := parse(t, manifests)
	if objects["NetworkPolicy"].Kind == "" || !strings.Contains(manifests, `serverName: "agent.us-east.example"`) {
		t.Errorf("the NetworkPolicy or the ServiceMonitor is missing from:\n%s", manifests)
	}
	if !strings.Contains(manifests, strings.ReplaceAll(strings.TrimSpace(read(root, "deploy/prometheus/rules.yml")), "\n", "\n  ")) {
		t.Error("the PrometheusRule does not hold rules.yml")
	}
	for _, kind := range []string{"Deployment", "Job"} {
		spec := objects[kind].Spec.Template.Spec
		if spec.Containers[0].Mounts[1].Path != "/etc/db" || spec.Volumes[len(spec.Volumes)-1].Secret.Name != "db" {
			t.Errorf("the %s lacks the volume: %+v", kind, spec)
		}
	}
}

func TestWithoutTLSTheChartNeedsNoCertificate(t *testing.T) {
	objects, configMaps := parse(t, render(t, "us-east", "--set", "config.tls=null"))
	for name, value := range agentSecrets {
		t.Setenv(name, value)
	}
	path := filepath.Join(t.TempDir(), "idemesh.yaml")
	write(t, path, strings.ReplaceAll(configMaps["idemesh"]["idemesh.yaml"], "https:", "http:"))
	cfg, err := config.Load(path, "")
	if err != nil {
		t.Fatal(err)
	}
	if spec := objects["Deployment"].Spec.Template.Spec; cfg.TLS.Cert != "" || len(spec.Volumes) != 1 || spec.Containers[0].Readiness.Get.Scheme != "HTTP" {
		t.Errorf("TLS is left in %+v or %+v", cfg.TLS, spec)
	}
}

func TestTheChartsWorkloadsFormAMeshAndServeThroughAnOutage(t *testing.T) {
	t.Parallel()
	estate, databases := newEstate(t)
	estate.addApplication(t)
	idemesh := meshtest.Binary(t)
	secrets, trust := newSecrets(t)
	readiness := map[string]string{}
	for region := range peerOf {
		objects, configMaps := parse(t, render(t, region))
		namespace := sources{configMaps, secrets[region]}
		// kubectl apply starts both at once, so the agent may be first.
		host := estate.host(t, region)
		agent := namespace.prepare(host, objects["Deployment"].Spec.Template.Spec)
		host.start(idemesh, agent.Args...)
		awaitPage(t, trust, agent.url(host, agent.Liveness))
		job := estate.host(t, region)
		succeed(t, job.command(idemesh, namespace.prepare(job, objects["Job"].Spec.Template.Spec).Args...))
		readiness[region] = agent.url(host, agent.Readiness)
	}
	for region, peer := range peerOf {
		agent := "https://" + estate["agent."+region+".example:7070"]
		awaitPage(t, trust, agent+"/metrics", append(meshWith(peer), "idemesh_started 1")...)
		if got := call(trust, http.MethodPost, agent+"/peer/v1/", ""); got.status != http.StatusForbidden || !strings.Contains(got.body, "client_ca") {
			t.Errorf("a peer's call with no certificate got %v", got)
		}
		if got := call(trust, http.MethodPost, "https://"+estate["agent."+region+".example:8080"]+"/payments", "{}", "Idempotency-Key", region, "X-Tenant-ID", "shop"); got != paid {
			t.Errorf("the gateway of %s answered %v", region, got)
		}
	}
	databases["us-east"].Crash()
	for _, url := range []string{readiness["us-east"], "https://" + estate["agent.us-east.example:8080"] + "/catalog"} {
		if got := call(trust, http.MethodGet, url, ""); got.status != http.StatusOK {
			t.Errorf("with the database down, %s answers %v", url, got)
		}
	}
}
