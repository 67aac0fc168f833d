package monitoring

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
)

const (
	root      = "../../"
	rulesFile = root + "deploy/prometheus/rules.yml"
	rulesTest = root + "deploy/prometheus/rules_test.yml"
)

type rule struct {
	Alert       string
	Expr        string
	Annotations struct {
		Runbook string `yaml:"runbook_url"`
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func readRules(t *testing.T) (rules []rule) {
	var file struct{ Groups []struct{ Rules []rule } }
	if err := yaml.Unmarshal([]byte(read(t, rulesFile)), &file); err != nil || len(file.Groups) == 0 {
		t.Fatalf("%s has no rules: %v", rulesFile, err)
	}
	for _, group := range file.Groups {
		rules = append(rules, group.Rules...)
	}
	return rules
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "promtool", args...)
	cmd.Stdin = strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", strings.Join(args, " "), err, out)
	}
}

func TestRulesPassTheirUnitTests(t *testing.T) {
	promtool(t, "", "check", "rules", "--lint-fatal", rulesFile)
	promtool(t, "", "test", "rules", rulesTest)
}

func TestEveryAlertIsTestedAndHasARunbookSection(t *testing.T) {
	tests := read(t, rulesTest)
	for _, rule := range readRules(t) {
		if rule.Alert == "" {
			continue
		}
		if !strings.Contains(tests, "- alertname: "+rule.Alert+"\n") {
			t.Errorf("no unit test has %s fire", rule.Alert)
		}
		page, anchor, _ := strings.Cut(rule.Annotations.Runbook, "#")
		found := false
		for _, section := range strings.Split(read(t, root+page), "\n## ") {
			heading, body, _ := strings.Cut(section, "\n")
			found = found || strings.ToLower(strings.ReplaceAll(heading, " ", "-")) == anchor && strings.Contains(body, rule.Alert)
		}
		if !found {
			t.Errorf("%s is not a section about %s", rule.Annotations.Runbook, rule.Alert)
		}
	}
}
