package monitoring

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// prometheus is the address of a server that scrapes the agents under the job "demo".
type prometheus string

func startPrometheus(t *testing.T, agents []string) prometheus {
	reserved, err := loopback.ReservePort()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(reserved.Release)
	dir := t.TempDir()
	rules, _ := filepath.Abs(rulesFile)
	settings := fmt.Sprintf(`{global: {scrape_interval: 1s, evaluation_interval: 1s}, rule_files: [%q],
scrape_configs: [{job_name: demo, static_configs: [{targets: ["%s"]}]}]}`, rules, strings.ReplaceAll(strings.Join(agents, `", "`), "http://", ""))
	if err := os.WriteFile(dir+"/prometheus.yml", []byte(settings), 0o600); err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), "prometheus", "--log.level=warn",
		"--config.file="+dir+"/prometheus.yml", "--storage.tsdb.path="+dir, "--web.listen-address="+reserved.Addr())
	cmd.Stderr = t.Output()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // The test's context has killed it.
	return prometheus(reserved.Addr())
}

// hasData fails unless a query returns a number.
func (p prometheus) hasData(query string) error {
	body, err := get("http://" + string(p) + "/api/v1/query?query=" + url.QueryEscape(query))
	if err != nil {
		return err
	}
	var answer struct {
		Data struct {
			Result []struct{ Value [2]json.RawMessage }
		}
	}
	if json.Unmarshal([]byte(body), &answer) == nil {
		for _, series := range answer.Data.Result {
			if string(series.Value[1]) != `"NaN"` {
				return nil
			}
		}
	}
	return fmt.Errorf("%s gives %s", query, body)
}

func grafanaQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal([]byte(read(t, root+"deploy/grafana/dashboard.json")), &dashboard); err != nil {
		t.Fatal(err)
	}
	variables := strings.NewReplacer("$job", "demo", "$__rate_interval", "1m")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	if len(queries) == 0 {
		t.Fatal("the dashboard has no queries")
	}
	return queries
}

// selector matches a series in a rule, with its labels.
var selector = regexp.MustCompile(`\b(instance:|job:)?(idemesh|idempotency|pg)_[\w:]+(\{[^}]*\})?`)

func TestMonitoringOfTheDemo(t *testing.T) {
	printed := startDemo(t)
	server := startPrometheus(t, printed["agent"])
	awaitData := func(t *testing.T, queries []string) {
		wait.NoError(t, "data", func() error {
			payEverywhere(printed["application"])
			payEverywhere(printed["enforced"])
			printed.addItem(t, "queued") // A key that ran in all three regions is held, and calls no webhook.
			var missing []error
			queries = slices.DeleteFunc(queries, func(query string) bool {
				missing = append(missing, server.hasData(query))
				return missing[len(missing)-1] == nil
			})
			return errors.Join(missing...)
		})
	}
	t.Run("the runbook's commands run", func(t *testing.T) { runRunbook(t, printed) })
	t.Run("every Grafana query returns data", func(t *testing.T) { awaitData(t, grafanaQueries(t)) })
	t.Run("every series in the rules exists", func(t *testing.T) {
		printed.shell(t, `idemesh failover set --from "$PEER" --to "$TARGET" --reason drill`)
		var series []string
		for _, rule := range readRules(t) {
			series = append(series, selector.FindAllString(rule.Expr, -1)...)
		}
		awaitData(t, series)
	})
	t.Run("promtool passes the metrics", func(t *testing.T) {
		for _, agent := range printed["agent"] {
			metrics, err := get(agent + "/metrics")
			if err != nil {
				t.Fatal(err)
			}
			promtool(t, metrics, "check", "metrics")
			if strings.Contains(metrics, "order-") || strings.Contains(metrics, `"shop"`) {
				t.Errorf("a key or a tenant is a label at %s", agent)
			}
		}
	})
}
