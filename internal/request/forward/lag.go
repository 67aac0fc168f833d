package forward

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/idemesh/idemesh/internal/loop"
)

// sampleEvery is how often lag is read while no request reads it.
const sampleEvery = 250 * time.Millisecond

// epoch makes times monotonic and small enough for an atomic.
var epoch = time.Now()

// lagGate adds hysteresis to one peer's lag: it counts as lagging from the
// first breach until it has stayed within the SLO for recoverAfter.
type lagGate struct {
	peer              string
	slo, recoverAfter time.Duration
	// recovers is a time since epoch.
	recovers atomic.Int64
}

func (g *lagGate) lagging(lag time.Duration, known bool, now time.Duration) bool {
	if !known || lag > g.slo || g.slo == 0 {
		g.recovers.Store(int64(now + g.recoverAfter))
		return true
	}
	return int64(now) < g.recovers.Load()
}

// Lagging returns, sorted, the peers that routing treats as past the SLO.
func (rt *Router) Lagging() []string {
	var peers []string
	now := time.Since(epoch)
	for _, gate := range rt.gates {
		if lag, known := rt.Lag(gate.peer); gate.lagging(lag, known, now) {
			peers = append(peers, gate.peer)
		}
	}
	return peers
}

// lagsBy reports whether some peer's writes may be that far behind.
func (rt *Router) lagsBy(limit time.Duration) bool {
	return slices.ContainsFunc(rt.gates, func(gate *lagGate) bool {
		lag, known := rt.Lag(gate.peer)
		return !known || lag > limit
	})
}

func (rt *Router) watchLag(ctx context.Context) {
	var before []string
	loop.Tick(ctx, sampleEvery, func() {
		if lagging := rt.Lagging(); !slices.Equal(lagging, before) {
			rt.Logger.Info("routing changed", "lagging_peers", lagging)
			before = lagging
		}
	})
}
