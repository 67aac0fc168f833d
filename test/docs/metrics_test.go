package docs

import (
	"go/ast"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

const (
	metricsPage = "docs/reference/metrics.md"
	metricName  = `(?:idemesh|idempotency|pg_lock)_[a-z_]+`
)

// metricsInSource returns the strings that look like a metric's name, in files that use Prometheus.
func metricsInSource(t *testing.T) (found []string) {
	whole := regexp.MustCompile(`^` + metricName + `$`)
	for _, files := range source(t) {
		for _, file := range files {
			if !slices.ContainsFunc(file.Imports, func(i *ast.ImportSpec) bool { return strings.Contains(i.Path.Value, "/prometheus/") }) {
				continue
			}
			for node := range ast.Preorder(file) {
				if literal, ok := node.(*ast.BasicLit); ok && whole.MatchString(text(literal, nil, nil)) {
					found = append(found, text(literal, nil, nil))
				}
			}
		}
	}
	return found
}

// shape writes a metric as "name{labels} type", with the labels sorted.
func shape(name string, labels []string, kind string) string {
	slices.Sort(labels)
	return name + "{" + strings.Join(slices.DeleteFunc(labels, func(label string) bool { return label == "le" }), ",") + "} " + kind
}

func TestEveryMetricIsDocumentedWithItsTypeAndLabels(t *testing.T) {
	t.Parallel()
	documented := map[string]string{}
	for _, metric := range entries(read(t, metricsPage), "Metric") {
		name, labels, _ := strings.Cut(metric.name, "{")
		documented[name] = shape(name, captures(`(\w+)`, labels), metric.cells[0])
	}
	agree(t, metricsPage, slices.Collect(maps.Keys(documented)), metricsInSource(t))

	scraped := meshtest.Start(t, meshtest.Options{Regions: 2}).A.Get("/metrics")
	families := regexp.MustCompile(`(?m)^# TYPE (\w+) (\w+)\n(.*)`).FindAllStringSubmatch(scraped, -1)
	if len(families) == 0 {
		t.Fatalf("the agent serves no metrics: %s", scraped)
	}
	for _, family := range families {
		name, kind, series := family[1], family[2], family[3]
		standard := strings.HasPrefix(name, "go_") || strings.HasPrefix(name, "process_")
		if served := shape(name, captures(`[{,](\w+)="`, series), kind); !standard && served != documented[name] {
			t.Errorf("an agent serves %s, but %s has %q", served, metricsPage, documented[name])
		}
	}
}
