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

type sample struct {
	Metric map[string]string
	// Value is the time, and the number in quotes.
	Value [2]json.RawMessage
}

func (s sample) number() string { return strings.Trim(string(s.Value[1]), `"`) }

// query fills in Grafana's variables, and asks for the present values.
func (p prometheus) query(query string) ([]sample, error) {
	query = strings.NewReplacer("$job", "demo", "$__rate_interval", "1m", "$__range", "1h").Replace(query)
	body, err := get("http://" + string(p) + "/api/v1/query?query=" + url.QueryEscape(query))
	if err != nil {
		return nil, err
	}
	var answer struct {
		Status string
		Data   struct{ Result []sample }
	}
	if json.Unmarshal([]byte(body), &answer) != nil || answer.Status != "success" {
		return nil, fmt.Errorf("%s gives %s", query, body)
	}
	return answer.Data.Result, nil
}

// hasData fails unless a query returns a number.
func (p prometheus) hasData(query string) error {
	samples, err := p.query(query)
	if err == nil && !slices.ContainsFunc(samples, func(s sample) bool { return s.number() != "NaN" }) {
		return fmt.Errorf("%s gives no number", query)
	}
	return err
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
	t.Run("every Grafana query returns data", func(t *testing.T) {
		var queries []string
		for _, panel := range grafanaPanels(t) {
			for _, target := range panel.Targets {
				queries = append(queries, target.Expr)
			}
		}
		awaitData(t, queries)
	})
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
