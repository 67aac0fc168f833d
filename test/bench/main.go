// Command bench measures idemesh beside native logical replication, pglogical
// and a bare proxy, on this machine and in one run. `make bench` runs it.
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
	binary string
	rounds int
	// backlog and tableRows are the sizes that the targets are stated for, unless scaled.
	backlog, tableRows int
	// span is how long a measurement under steady load lasts.
	span time.Duration
	results
}

type measure struct {
	name string
	run  func(*bench, context.Context) error
}

var measures = []measure{
	{"drain", (*bench).drainIntoEmpty},
	{"copy", (*bench).copyThenDrain},
	{"distance", (*bench).drainOverDistance},
	{"memory", (*bench).drainTenfold},
	{"latency", (*bench).latency},
	{"processor", (*bench).processorForAKey},
	{"rest", (*bench).atRest},
	{"purge", (*bench).purge},
	{"verify", (*bench).verification},
	{"writes", (*bench).writeRate},
	{"route", (*bench).routeMode},
	{"enforce", (*bench).enforceMode},
	{"overload", (*bench).overload},
	{"regions", (*bench).costByRegions},
	// The last is taken only when it is asked for.
	{"soak", (*bench).soak},
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	b := &bench{}
	var names []string
	for _, m := range measures {
		names = append(names, m.name)
	}
	flag.StringVar(&b.binary, "binary", "bin/idemesh", "the idemesh command")
	flag.IntVar(&b.rounds, "rounds", 3, "rounds of each measure")
	only := flag.String("only", strings.Join(names[:len(names)-1], ","), "the measures to take")
	scale := flag.Float64("scale", 1, "multiplies sizes and durations, to try the benchmark out")
	proxy := flag.String("bare-proxy", "", "be the bare proxy: `LISTEN,UPSTREAM`")
	flag.Parse()
	if *proxy != "" {
		return serveBareProxy(*proxy)
	}
	b.backlog, b.tableRows, b.span = int(150_000**scale), int(1_000_000**scale), time.Duration(float64(8*time.Second)**scale)

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	installation, err := pgserver.Find(ctx)
	if err != nil {
		return err
	}
	fmt.Printf("Postgres %s, %d cores, %s/%s, %d rounds. Each figure is a median (lowest to highest).\n",
		installation.Version, runtime.NumCPU(), runtime.GOOS, runtime.GOARCH, b.rounds)
	for _, name := range strings.Split(*only, ",") {
		at := slices.Index(names, name)
		if at < 0 {
			return fmt.Errorf("no measure %q; choose from %s", name, strings.Join(names, ", "))
		}
		if err := measures[at].run(b, ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	if b.missed > 0 {
		return errors.New("a target was missed")
	}
	return nil
}

// alternate runs each variant once in every round, in an order that rotates.
func (b *bench) alternate(variants []string, run func(variant string) error) error {
	for round := range b.rounds {
		for i := range variants {
			variant := variants[(i+round)%len(variants)]
			fmt.Fprintf(os.Stderr, "round %d: %s\n", round+1, variant)
			if err := run(variant); err != nil {
				return fmt.Errorf("%s: %w", variant, err)
			}
		}
	}
	return nil
}
