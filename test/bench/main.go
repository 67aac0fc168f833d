// Command bench measures idemesh beside its last release, native logical
// replication and pglogical, on this machine and in one run. `make bench` runs it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// bench is one run.
type bench struct {
	// subject is the build under test, and the first of the contenders.
	subject    contender
	contenders []contender
	rounds     int
	// backlog and tableRows are the sizes that the targets are stated for, unless scaled.
	backlog, tableRows int
	// span is how long a measurement under steady load lasts.
	span time.Duration
	// drains keeps the seconds of the plain drain, which two measures need.
	drains *figure
	results
}

type measure struct {
	name string
	run  func(*bench, context.Context) error
}

var usualMeasures = []measure{
	{"writes", (*bench).writeRate},
	{"purge", (*bench).purge},
	{"delete", (*bench).deleteEarly},
	{"latency", (*bench).medianLatency},
	{"tail", (*bench).tailLatency},
	{"processor", (*bench).processorForAKey},
	{"drain", (*bench).drainBacklog},
	{"conflicts", (*bench).drainWithConflicts},
	{"tenfold", (*bench).drainTenfold},
	{"regions", (*bench).trafficByRegions},
	{"storage", (*bench).storage},
	{"rest", (*bench).atRest},
	{"enforce", (*bench).enforceMode},
	{"overload", (*bench).overload},
}

// allMeasures adds those that are taken only when they are asked for.
var allMeasures = slices.Concat(usualMeasures, []measure{
	{"copy", (*bench).copyThenDrain},
	{"distance", (*bench).drainOverDistance},
	{"verify", (*bench).verification},
	{"route", (*bench).routeMode},
	{"soak", (*bench).soak},
})

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	b := &bench{subject: contender{name: "idemesh"}}
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	flags.StringVar(&b.subject.binary, "binary", "bin/idemesh", "the idemesh command under test")
	flags.IntVar(&b.rounds, "rounds", 3, "rounds of each measure")
	with := flags.String("with", "last,native,pglogical", "what runs beside it: any of these, and paths of other idemesh commands")
	only := flags.String("only", names(usualMeasures), "the measures to take; there are also "+names(allMeasures[len(usualMeasures):]))
	scale := flags.Float64("scale", 1, "multiplies sizes and durations")
	proxy := flags.String("bare-proxy", "", "be the bare proxy: `LISTEN,UPSTREAM`")
	_ = flags.Parse(os.Args[1:]) // It exits on an error.
	if *proxy != "" {
		return serveBareProxy(*proxy)
	}
	if b.rounds < 1 || *scale < 0.01 {
		return errors.New("-rounds must be at least 1, and -scale at least 0.01")
	}
	b.backlog, b.tableRows, b.span = int(150_000**scale), int(1_000_000**scale), time.Duration(float64(8*time.Second)**scale)
	measures, err := chooseMeasures(*only)
	if err != nil {
		return err
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	installation, err := pgserver.Find(ctx)
	if err != nil {
		return err
	}
	fmt.Printf("Postgres %s, %d cores, %s/%s, %d rounds at scale %g\n", installation.Version, runtime.NumCPU(), runtime.GOOS, runtime.GOARCH, b.rounds, *scale)
	if b.contenders, err = chooseContenders(ctx, b.subject, *with); err != nil {
		return err
	}
	return b.take(ctx, measures)
}

func names(measures []measure) string {
	var all []string
	for _, m := range measures {
		all = append(all, m.name)
	}
	return strings.Join(all, ",")
}

func chooseMeasures(list string) (chosen []measure, err error) {
	for name := range strings.SplitSeq(list, ",") {
		at := slices.IndexFunc(allMeasures, func(m measure) bool { return m.name == name })
		if at < 0 {
			return nil, fmt.Errorf("no measure %q; choose from %s", name, names(allMeasures))
		}
		chosen = append(chosen, allMeasures[at])
	}
	return chosen, nil
}

// take goes on after a measure that fails, so that a long run is not lost.
func (b *bench) take(ctx context.Context, measures []measure) (failures error) {
	for _, m := range measures {
		fmt.Printf("\n== %s\n", m.name)
		start := time.Now()
		b.figures = nil
		if err := m.run(b, ctx); ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			fmt.Println("  FAILED:", err)
			failures = errors.Join(failures, fmt.Errorf("%s failed", m.name))
		}
		fmt.Printf("  (%s took %.0f s)\n", m.name, time.Since(start).Seconds())
	}
	if len(measures) > 1 {
		fmt.Printf("\n== all targets\n%s", strings.Join(b.verdicts, ""))
	}
	if b.missed > 0 {
		return errors.Join(failures, errors.New("a target was missed"))
	}
	return failures
}

// alternate runs each contender once in every round, in an order that rotates.
func (b *bench) alternate(contenders []contender, run func(contender) error) error {
	for round := range b.rounds {
		for i := range contenders {
			c := contenders[(i+round)%len(contenders)]
			if err := run(c); err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
		}
	}
	b.summarize()
	return nil
}
