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
	"github.com/idemesh/idemesh/internal/db/ledger"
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

func TestTrustEnds(t *testing.T) {
	for why, end := range map[string]func(*news){
		"Postgres falls silent": func(*news) { time.Sleep(silence) },
		"capture has stopped":   func(n *news) { n.beat(time.Now(), 1+(2*silence).Microseconds(), 1) },
		"capture has a gap":     func(n *news) { n.beat(time.Now(), 3, 0); n.beat(time.Now(), 4, 4) },
		"the key has changed":   func(n *news) { n.hear(ledger.StaleName("k")); n.beat(time.Now(), 3, 3) },
		"any key may have":      func(n *news) { n.hear(""); n.beat(time.Now(), 3, 3) },
	} {
		synctest.Test(t, func(t *testing.T) {
			n, row := news{keep: time.Hour}, &claim.Row{Key: "k", Now: 2, Expiry: 1e12}
			n.beat(time.Now(), 1, 1)
			n.hear(ledger.StaleName("another"))
			before := n.stillCurrent(row)
			end(&n)
			if after := n.stillCurrent(row); !before || after {
				t.Errorf("%s: trusted before: %t, after: %t", why, before, after)
			}
		})
	}
}
