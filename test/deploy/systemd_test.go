//go:build linux

package deploy

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

func unitSetting(name string) string {
	return regexp.MustCompile(`(?m)^` + name + `=(.*)`).FindStringSubmatch(read(root, "deploy/systemd/idemesh.service"))[1]
}

func TestSystemdAcceptsTheUnitAndFindsItHardened(t *testing.T) {
	t.Parallel()
	// verify insists that the program is there.
	unit := filepath.Join(t.TempDir(), "idemesh.service")
	write(t, unit, strings.Replace(read(root, "deploy/systemd/idemesh.service"), "/usr/local/bin/idemesh", meshtest.Binary(t), 1))
	if err := os.Chmod(unit, 0o644); err != nil {
		t.Fatal(err)
	}
	// It only warns of a setting that it does not know.
	if out := succeed(t, exec.Command("systemd-analyze", "verify", unit)); strings.Contains(out, "idemesh.service") {
		t.Error(out)
	}
	succeed(t, exec.Command("systemd-analyze", "security", "--offline=true", "--threshold=15", unit))
}

func TestTheUnitRunsTheExampleConfiguration(t *testing.T) {
	t.Parallel()
	estate, _ := newEstate(t)
	idemesh := meshtest.Binary(t)
	for region := range peerOf {
		host := estate.host(t, region)
		host.install("/etc/idemesh/idemesh.yaml", read(root, "deploy/idemesh.example.yaml"))
		template := strings.ReplaceAll(read(root, "deploy/systemd", filepath.Base(unitSetting("EnvironmentFile"))), "us-east", region)
		for _, line := range regexp.MustCompile(`(?m)^(\w+)=(.*)`).FindAllStringSubmatch(template, -1) {
			host.setenv(line[1], line[2]+agentSecrets[line[1]])
		}
		succeed(t, host.command(idemesh, "migrate", "--config", "/etc/idemesh/idemesh.yaml",
			"--database", "postgres://owner:"+ownerPassword+"@db."+region+".example:5432/app"))
		host.start(idemesh, strings.Fields(unitSetting("ExecStart"))[1:]...)
	}
	for region, peer := range peerOf {
		awaitPage(t, nil, "http://"+estate["agent."+region+".example:7070"]+"/metrics", meshWith(peer)...)
	}
}

func TestTheExamplesCommentedSettingsLoad(t *testing.T) {
	for name, value := range agentSecrets {
		t.Setenv(name, value)
	}
	t.Setenv("WEBHOOK_SECRET", "whsec_"+strings.Repeat("A", 32))
	path := filepath.Join(t.TempDir(), "idemesh.yaml")
	write(t, path, regexp.MustCompile(`(?m)^( *)#(\w|  )`).ReplaceAllString(read(root, "deploy/idemesh.example.yaml"), "$1$2"))
	cfg, err := config.Load(path, "us-east")
	if err != nil {
		t.Fatal(err)
	}
	if cfg.TLS.Key == "" || cfg.Local().Gateway == "" || len(cfg.Gateway.Routes) != 1 || cfg.Compensation.Webhook.URL == "" {
		t.Errorf("some settings are still off in:\n%s", read(path))
	}
}
