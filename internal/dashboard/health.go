package dashboard

import (
	"cmp"
	"errors"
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

// finding is one thing that is wrong.
type finding struct {
	Level level  `json:"level"`
	What  string `json:"what"`
	// Meaning gives the consequence and the next step, and Causes the errors as reported.
	Meaning string   `json:"meaning"`
	Causes  []string `json:"causes"`
}

// assess calls a mesh healthy only if every region has just said so.
func assess(views []regionView, overrides *override.State) health {
	findings := []finding{}
	for _, view := range views {
		findings = append(findings, assessRegion(view)...)
	}
	findings = append(findings, assessLag(views)...)
	for _, e := range overrides.InForce {
		findings = append(findings, finding{
			Level: warning, What: fmt.Sprintf("%s is drained to %s by an override", e.From, e.To),
			Meaning: fmt.Sprintf("Compensations do not wait to hear from %s. Clear the override once it is back.", e.From),
		})
	}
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

func assessRegion(view regionView) []finding {
	name, r := view.Name, view.Report
	switch {
	case !view.Fresh:
		guess := "It may be down, or only cut off from this one"
		if view.Gossip != nil {
			guess = "Gossip still hears it, so it is running"
		}
		return []finding{{
			unknown, "The agent of " + name + " does not answer", "Its figures here are old or missing. " + guess + ": try its own dashboard.",
			[]string{cmp.Or(view.failure, errors.New("no answer yet")).Error()},
		}}
	case r.DatabaseError != "":
		return []finding{{
			bad, name + " cannot read its database",
			"It merges and delivers nothing. If this lasts, send its traffic elsewhere with an override.",
			[]string{r.DatabaseError},
		}}
	}
	findings := assessSlots(name, r)
	if r.SetAside > 0 {
		findings = append(findings, finding{
			bad, fmt.Sprintf("%s cannot store %s", name, count(r.SetAside, "key", "keys")),
			"A retry of one may run again there. They are set aside, and merged once the cause is mended.",
			[]string{r.SetAsideCause},
		})
	}
	return findings
}

func assessSlots(name string, r *regionReport) (findings []finding) {
	if r.PausedAt != nil {
		findings = append(findings, finding{Level: warning, What: name + " is paused", Meaning: "No region reads it until idemesh region resume is run there."})
	}
	for _, left := range r.StandbySlots {
		findings = append(findings, finding{warning, "A standby of " + name + " keeps WAL for a slot", "It was a primary, and no region will use that slot again.", []string{left.Fix()}})
	}
	for _, slot := range r.Slots {
		switch {
		case slot.Region == "":
			findings = append(findings, finding{
				warning, name + " keeps WAL for no known region",
				"If the region is gone for good, retire it with idemesh region remove.", []string{"slot " + slot.Name},
			})
		case r.WALLimit > 0 && slot.RetainedBytes > r.WALLimit/2:
			findings = append(findings, finding{
				Level: warning, What: fmt.Sprintf("%s keeps %d%% of its WAL limit for %s", name, 100*slot.RetainedBytes/r.WALLimit, slot.Region),
				Meaning: fmt.Sprintf("At the limit the slot is dropped, and %s must copy the table again.", slot.Region),
			})
		}
	}
	return findings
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
