// Command idemesh makes idempotency keys hold across regions.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// After the first signal has begun a clean shutdown, a second ends the process.
	context.AfterFunc(ctx, stop)
	if err := newRoot().ExecuteContext(ctx); err != nil {
		prefix := "idemesh: "
		for line := range strings.SplitSeq(strings.TrimSpace(err.Error()), "\n") {
			fmt.Fprintln(os.Stderr, prefix+escape(strings.ReplaceAll(line, "\t", "  ")))
			prefix = "  "
		}
		os.Exit(1)
	}
}
