package dashboard

import (
	"fmt"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/internal/mesh/failover/override"
)

// level is how bad something is, and the name of its style in the page.
type level string

const (
	good    level = "good"
	warning level = "warn"
	unknown level = "unknown"
	bad     level = "bad"
)

func worstFirst(a, b level) int {
	order := []level{bad, unknown, warning, good}
	return slices.Index(order, a) - slices.Index(order, b)
}

func worse(a, b level) level { return slices.MinFunc([]level{a, b}, worstFirst) }

// health is the mesh's state in words.
type health struct {
	Level    level  `json:"level"`
	Headline string `json:"headline"`
	Owed     owed   `json:"owed"`
	// Findings are worst first.
	Findings []finding `json:"findings"`
}

// assess calls a mesh healthy only if every region has just said so.
func assess(here string, views []regionView, overrides *override.State) health {
	findings := append([]finding{}, relate(here, views, overrides)...)
	slices.SortStableFunc(findings, func(a, b finding) int { return worstFirst(a.Level, b.Level) })

	h := health{Owed: sumOwed(views), Findings: findings}
	switch {
	case len(findings) > 0:
		opening := map[level]string{bad: "The mesh is not healthy", unknown: "The mesh may not be healthy", warning: "The mesh needs attention"}
		h.Level, h.Headline = worse(findings[0].Level, h.Owed.Level), opening[findings[0].Level]+"; "+h.Owed.total+"."
	case h.Owed.Level != good:
		// Working links do not make a green page while money is owed.
		h.Level, h.Headline = h.Owed.Level, "The mesh is healthy, but "+h.Owed.total+"."
	default:
		h.Level, h.Headline = good, "The mesh is healthy, and "+h.Owed.total+"."
	}
	return h
}

func count(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

func list(words []string) string {
	last := len(words) - 1
	if last == 0 {
		return words[0]
	}
	return strings.Join(words[:last], ", ") + " and " + words[last]
}
