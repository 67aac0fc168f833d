package routing

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

func TestStalledMeshRunsEachKeyOnce(t *testing.T) {
	t.Parallel()
	runEachKeyOnce(t, 150)
}

// runEachKeyOnce retries every key in another region: through the gateways,
// and then, as the control, straight at the applications.
func runEachKeyOnce(t *testing.T, keys int) {
	w := startWorld(t, 3, nil)
	w.stall(w.A, w.B, w.C)
	w.stall(w.B, w.A, w.C)
	w.stall(w.C, w.A, w.B)
	for _, way := range []struct {
		name string
		url  func(*meshtest.Region) string
		want int
	}{
		{"through the gateways", (*meshtest.Region).GatewayURL, keys},
		{"without the gateways", func(r *meshtest.Region) string { return w.apps[r] }, 2 * keys},
	} {
		before := w.totalRuns()
		var next, differing atomic.Int64
		var clients sync.WaitGroup
		for range 8 {
			clients.Go(func() {
				for i := int(next.Add(1)); i <= keys; i = int(next.Add(1)) {
					if !w.payAndRetry(fmt.Sprint(way.name, i), way.url(w.Regions[i%3]), way.url(w.Regions[(i+1+i/3%2)%3])) {
						differing.Add(1)
					}
				}
			})
		}
		clients.Wait()
		runs := w.totalRuns() - before
		t.Logf("%s: %d keys ran %d times, and %d retries got another answer", way.name, keys, runs, differing.Load())
		if runs != way.want || int(differing.Load()) != way.want-keys {
			t.Errorf("%s: want %d runs", way.name, way.want)
		}
	}
}

// payAndRetry reports whether the retry got the first answer.
func (w *world) payAndRetry(key, firstURL, retryURL string) bool {
	first, retry := w.post(firstURL, key, ""), w.post(retryURL, key, "")
	if first.status != 201 || retry.status != 201 {
		w.t.Errorf("%s got %+v and then %+v", key, first, retry)
	}
	return first.body == retry.body
}

func (w *world) totalRuns() (total int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, regions := range w.runs {
		total += len(regions)
	}
	return total
}
