package quorum_test

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// BenchmarkFirstRequest alternates first requests on a local and a quorum
// route with a bare call to a peer, over links that add 40 ms to a round trip.
// The target is an overhead of at most 10 ms: the quorum route's median, less
// the local route's and the round trip's.
func BenchmarkFirstRequest(b *testing.B) {
	a := startAPI(b, meshtest.Options{Dedicated: true, Processes: true, Postgres: pgserver.Options{Settings: map[string]string{"fsync": "on"}}})
	a.Delay(20 * time.Millisecond)
	probe := "http://" + a.Path(a.A, a.B).Agent.Addr() + "/healthz"
	var local, quorum, roundTrip []time.Duration
	first := func(consistency string, times *[]time.Duration) {
		started := time.Now()
		if got := a.post(a.A.GatewayURL()+"/"+consistency, fmt.Sprint(consistency, len(*times))); got.status != http.StatusCreated {
			b.Fatalf("%d %s", got.status, got.body)
		}
		*times = append(*times, time.Since(started))
	}
	for b.Loop() {
		first("local", &local)
		first("quorum", &quorum)
		request, _ := http.NewRequestWithContext(b.Context(), http.MethodHead, probe, nil)
		started := time.Now()
		response, err := a.client.Do(request)
		if err != nil {
			b.Fatal(err)
		}
		_ = response.Body.Close()
		roundTrip = append(roundTrip, time.Since(started))
	}
	median := func(times []time.Duration) float64 {
		slices.Sort(times)
		return times[len(times)/2].Seconds() * 1000
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(local), "local-ms")
	b.ReportMetric(median(quorum), "quorum-ms")
	b.ReportMetric(median(roundTrip), "round-trip-ms")
	b.ReportMetric(median(quorum)-median(local)-median(roundTrip), "overhead-ms")
}
