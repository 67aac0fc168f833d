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
	findings := assessCapture(name, r)
	if r.SetAside > 0 {
		findings = append(findings, finding{
			bad, fmt.Sprintf("%s cannot store %s", name, count(r.SetAside, "key", "keys")),
			"A retry of one may run again there. They are set aside, and merged once the cause is mended.",
			[]string{r.SetAsideCause},
		})
	}
	return findings
}

func assessCapture(name string, r *regionReport) (findings []finding) {
	if trouble := r.CaptureTrouble(); trouble != nil {
		f := finding{Level: warning, What: name + " " + trouble.What, Meaning: "No region hears of its new keys, and it sends no compensation: " + trouble.Next + "."}
		if trouble.Cause != "" {
			f.Level, f.Causes = bad, []string{trouble.Cause}
		}
		findings = append(findings, f)
	}
	for _, left := range r.StandbySlots {
		findings = append(findings, finding{warning, "A standby of " + name + " keeps WAL for a slot", "It was a primary, and nothing will read that slot again.", []string{left.Fix()}})
	}
	for _, slot := range r.Slots {
		switch {
		case slot.Region == "":
			findings = append(findings, finding{
				warning, name + " keeps WAL for a slot of an earlier release",
				"Nothing reads it. Run idemesh migrate there, which drops it.", []string{"slot " + slot.Name},
			})
		case r.WALLimit > 0 && slot.RetainedBytes > r.WALLimit/2:
			findings = append(findings, finding{
				Level: warning, What: fmt.Sprintf("%s keeps %d%% of its WAL limit", name, 100*slot.RetainedBytes/r.WALLimit),
				Meaning: "Capture is behind, or a transaction there is long open. If capture is stuck at the limit, the slot is given up and the table is scanned.",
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
