package main

import (
	"fmt"
	"slices"
	"time"
)

// series holds one figure for each round, by variant.
type series map[string][]float64

func (s series) add(variant string, value float64) { s[variant] = append(s[variant], value) }

func (s series) median(variant string) float64 { return quantile(s[variant], 0.5) }

// fastestPeer is the shortest median among the contenders other than idemesh.
func (s series) fastestPeer() float64 {
	if len(s[pglogical]) == 0 {
		return s.median(native)
	}
	return min(s.median(native), s.median(pglogical))
}

func (s series) print(title, unit string, variants ...string) {
	fmt.Printf("\n%s\n", title)
	for _, variant := range variants {
		values := s[variant]
		fmt.Printf("  %-28s %9.2f %s (%.2f to %.2f)\n", variant, s.median(variant), unit, slices.Min(values), slices.Max(values))
	}
}

func quantile(values []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return sorted[min(int(q*float64(len(sorted))), len(sorted)-1)]
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// results counts the targets that were missed.
type results struct{ missed int }

func (r *results) atLeast(what string, got, must, aim float64) {
	r.judge(what, got, must, aim, got >= must, got >= aim)
}

func (r *results) atMost(what string, got, must, aim float64) {
	r.judge(what, got, must, aim, got <= must, got <= aim)
}

func (r *results) judge(what string, got, must, aim float64, reached, reachedAim bool) {
	verdict := "target reached"
	switch {
	case reachedAim:
		verdict = "aim reached"
	case !reached:
		verdict = "MISSED"
		r.missed++
	}
	fmt.Printf("  => %s: %.2f (target %g, aim %g): %s\n", what, got, must, aim, verdict)
}
