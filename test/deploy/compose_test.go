package deploy

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/types"
)

var composeRegions = []string{"us-east", "eu-west", "ap-south"}

func loadCompose(t *testing.T) *types.Project {
	t.Helper()
	dir := must(filepath.Abs(root))
	project, err := loader.LoadWithContext(t.Context(), types.ConfigDetails{
		WorkingDir: dir, ConfigFiles: types.ToConfigFiles([]string{filepath.Join(dir, "docker-compose.multiregion.yml")}),
	})
	if err != nil {
		t.Fatal(err)
	}
	return project
}

var pinned = regexp.MustCompile(`:v?\d+\.\d+`)

func TestComposeServicesArePinnedCheckedAndOnLoopback(t *testing.T) {
	dockerfile := read(root, "deploy/Dockerfile")
	for name, service := range loadCompose(t).Services {
		if service.Build == nil && !pinned.MatchString(service.Image) {
			t.Errorf("%s: image %q is not pinned", name, service.Image)
		}
		if service.Build != nil && !strings.Contains(dockerfile, " AS "+service.Build.Target+"\n") {
			t.Errorf("%s: the Dockerfile has no stage %s", name, service.Build.Target)
		}
		if service.HealthCheck == nil && !strings.HasPrefix(name, "migrate-") {
			t.Errorf("%s has no health check", name)
		}
		if _, shared := service.Networks["mesh"]; shared != strings.HasPrefix(name, "agent-") {
			t.Errorf("the agents, and only they, must join the network between the regions, but for %s that is %v", name, shared)
		}
		for _, published := range service.Ports {
			if published.HostIP != "127.0.0.1" {
				t.Errorf("%s publishes %s on %q", name, published.Published, published.HostIP)
			}
		}
		for _, volume := range service.Volumes {
			if _, err := os.Stat(volume.Source); volume.Type == types.VolumeTypeBind && err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
}

func TestTheImageIsBuiltWithTheModulesGo(t *testing.T) {
	version := regexp.MustCompile(`(?m)^go (\S+)`).FindStringSubmatch(read(root, "go.mod"))[1]
	if !strings.Contains(read(root, "deploy/Dockerfile"), " golang:"+version+"-") {
		t.Errorf("deploy/Dockerfile does not build with Go %s, as go.mod asks", version)
	}
}

func TestHealingRestoresTheAddressesThatACutTakes(t *testing.T) {
	project, fake := loadCompose(t), t.TempDir()
	write(t, filepath.Join(fake, "docker"), "#!/bin/sh\necho \"$@\"\n")
	makeTarget := func(args ...string) *exec.Cmd {
		cmd := exec.Command("make", append([]string{"-s", "--no-print-directory", "-C", root}, args...)...)
		cmd.Env = []string{"PATH=" + fake + ":" + os.Getenv("PATH")}
		return cmd
	}
	mesh := project.Networks["mesh"].Name
	for _, region := range composeRegions {
		want := map[string]string{}
		for _, name := range project.ServiceNames() {
			if member, shared := project.Services[name].Networks["mesh"]; shared && strings.HasSuffix(name, region) {
				container := project.Name + "-" + name + "-1"
				want["compose-cut"] += fmt.Sprintln("network disconnect", mesh, container)
				want["compose-heal"] += fmt.Sprintln("network connect --ip", member.Ipv4Address, "--alias", name, "--alias", member.Aliases[0], mesh, container)
			}
		}
		for _, target := range []string{"compose-cut", "compose-heal"} {
			if got := succeed(t, makeTarget(target, "REGION="+region)); got != want[target] {
				t.Errorf("make %s ran docker\n%swant\n%s", target, got, want[target])
			}
		}
	}
	if out, err := makeTarget("compose-cut").CombinedOutput(); err == nil || !strings.Contains(string(out), "REGION=us-east") {
		t.Errorf("a cut without a region gave %v: %s", err, out)
	}
}
