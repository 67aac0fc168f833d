package main

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"time"
)

// series holds one value for each round, by variant.
type series map[string][]float64

func (s series) add(variant string, value float64) { s[variant] = append(s[variant], value) }

func (s series) median(variant string) float64 { return quantile(s[variant], 0.5) }

// over gives a variant's median as a multiple of the base's.
func (s series) over(base string) func(variant string) float64 {
	return func(variant string) float64 { return s.median(variant) / s.median(base) }
}

// speedOver is over for times, of which the shorter is the faster.
func (s series) speedOver(base string) func(variant string) float64 {
	return func(variant string) float64 { return s.median(base) / s.median(variant) }
}

// dividedBy gives a variant's median as a multiple of its own in another series.
func (s series) dividedBy(other series) func(variant string) float64 {
	return func(variant string) float64 { return s.median(variant) / other.median(variant) }
}

func (s series) print(title, unit string, variants ...string) {
	fmt.Printf("\n%s\n", title)
	for _, variant := range variants {
		values := s[variant]
		fmt.Printf("  %-28s %9.2f %s (%.2f to %.2f)\n", variant, s.median(variant), unit, slices.Min(values), slices.Max(values))
	}
}

// quantile is NaN if there are no values.
func quantile(values []float64, q float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(values))
	at := q * float64(len(sorted)-1)
	below, above := sorted[int(math.Floor(at))], sorted[int(math.Ceil(at))]
	return below + (above-below)*(at-math.Floor(at))
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// figure is a series, by contender, that prints each value as it comes.
type figure struct {
	title, unit string
	series
}

func (f *figure) record(contender string, value float64) {
	f.add(contender, value)
	fmt.Printf("  %-12s %9.2f %-11s %s\n", contender, value, f.unit, f.title)
}

// results keeps what is printed again later, and counts the targets that were missed.
type results struct {
	figures  []*figure
	verdicts []string
	missed   int
}

func (r *results) figure(title, unit string) *figure {
	f := &figure{title, unit, series{}}
	r.figures = append(r.figures, f)
	return f
}

// summarize prints the median and the range of each figure since the last call.
func (b *bench) summarize() {
	if b.rounds > 1 {
		for _, f := range b.figures {
			f.print(f.title, f.unit, slices.Sorted(maps.Keys(f.series))...)
		}
	}
	b.figures = nil
}

// target is what a result must reach, and what it aims at.
type target struct {
	must, aim float64
	reaches   func(got, bound float64) bool
}

func atLeast(must, aim float64) target {
	return target{must, aim, func(got, bound float64) bool { return got >= bound }}
}

func atMost(must, aim float64) target {
	return target{must, aim, func(got, bound float64) bool { return got <= bound }}
}

func (r *results) atLeast(what string, got, must, aim float64) {
	r.judge(what, atLeast(must, aim), got, "")
}

func (r *results) atMost(what string, got, must, aim float64) {
	r.judge(what, atMost(must, aim), got, "")
}

// judgeBuilds holds the build under test to a target, and shows the other builds' results beside it.
func (b *bench) judgeBuilds(what string, t target, result func(contender string) float64) {
	got := result(b.subject.name)
	if math.IsNaN(got) {
		fmt.Printf("  => %s: not judged, as what it is compared with did not run\n", what)
		return
	}
	beside := ""
	for _, c := range b.meshes()[1:] {
		beside += fmt.Sprintf("; %s %.2f", c.name, result(c.name))
	}
	b.judge(what, t, got, beside)
}

func (r *results) judge(what string, t target, got float64, beside string) {
	verdict := "target reached"
	switch {
	case t.reaches(got, t.aim):
		verdict = "aim reached"
	case !t.reaches(got, t.must):
		verdict = "MISSED"
		r.missed++
	}
	line := fmt.Sprintf("  => %s: %.2f (target %g, aim %g): %s%s\n", what, got, t.must, t.aim, verdict, beside)
	r.verdicts = append(r.verdicts, line)
	fmt.Print(line)
}
