package replaycache

import (
	"context"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.opentelemetry.io/otel/trace/noop"

	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/keytable"
)

func TestConcurrentMissesMakeOneRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reads := make(chan keytable.Key, 100)
		c := &Cache{Options: Options{Metrics: NewMetrics(nil), Tracer: noop.Tracer{}, Logger: slog.Default(),
			Read: func(_ context.Context, key keytable.Key) (*claim.Row, error) {
				reads <- key
				time.Sleep(time.Millisecond) // In the bubble, until all others wait.
				return &claim.Row{Fingerprint: "f"}, nil
			},
		}}
		c.pausedUntil.Store(new(time.Now().Add(time.Hour)))
		var lookups sync.WaitGroup
		for range cap(reads) {
			lookups.Go(func() {
				if row, err := c.Lookup(t.Context(), "k"); err != nil || row.Fingerprint != "f" {
					t.Errorf("got %v, %v", row, err)
				}
			})
		}
		lookups.Wait()
		if len(reads) != 1 {
			t.Errorf("%d reads", len(reads))
		}
	})
}

func TestTrustEndsWhenPostgresFallsSilent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, row := news{keep: time.Hour}, &claim.Row{Now: 2, Expiry: 1e12}
		n.beat(time.Now(), 1)
		before := n.stillCurrent(row)
		time.Sleep(silence)
		if after := n.stillCurrent(row); !before || after {
			t.Errorf("trusted before: %t, after: %t", before, after)
		}
	})
}
