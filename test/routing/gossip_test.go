package routing

import (
	"fmt"
	"slices"
	"testing"

	"github.com/idemesh/idemesh/internal/mesh/gossip"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestGossipShowsTheWholeMeshAndCarriesOverrides(t *testing.T) {
	t.Parallel()
	w := newWorld(t, 3, nil)
	for _, r := range w.Regions {
		for _, other := range w.Regions {
			entry := r.Config.Regions[other.Name]
			entry.Gossip = other.Config.Listen.Gossip
			r.Config.Regions[other.Name] = entry
		}
	}
	w.Start()
	w.stall(w.B, w.C)
	wait.NoError(t, "a to hear that b lags c", func() error {
		view := decode[gossip.View](t, w.A.Get("/v1/mesh"))
		lagsC := func(lag gossip.Lag) bool {
			return lag.Region == "c" && lag.Lagging && lag.LagSeconds != nil && *lag.LagSeconds > 1
		}
		if !view.Regions[2].Alive || !slices.ContainsFunc(view.Regions[1].Peers, lagsC) {
			return fmt.Errorf("it has %+v", view)
		}
		return nil
	})
	wait.Equal(t, "live peers", 2, func() float64 { return w.A.Metric("idemesh_gossip_alive") })

	w.Cut() // Gossip does not pass through the links.
	w.expectReceipts(w.drain(w.A, "c", "a", ""), "a true true, b false false, c false false")
	w.awaitOverrides("c>a", w.Regions...)
}
