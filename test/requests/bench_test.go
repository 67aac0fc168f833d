package requests

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

// BenchmarkOneRequestAtATime times a request without a key, a first request and
// its replay in turn, so that all three see the same machine.
func BenchmarkOneRequestAtATime(b *testing.B) {
	for _, d := range []door{gateway, middleware} {
		b.Run(string(d), func(b *testing.B) {
			w, keepAlive := start(b, d, meshtest.Options{}), &http.Client{Transport: &http.Transport{}}
			defer keepAlive.CloseIdleConnections()
			var times [3][]time.Duration
			for b.Loop() {
				key := fmt.Sprint("key-", len(times[0]))
				for i, key := range []string{"", key, key} {
					built, began := request{Key: key, Body: `{"cents": 4200, "currency": "EUR"}`}.Build(b.Context(), w.A), time.Now()
					response, err := keepAlive.Do(built)
					must(b, err)
					_, _ = io.Copy(io.Discard, response.Body)
					times[i] = append(times[i], time.Since(began))
					equal(b, "the status", response.StatusCode, http.StatusCreated)
				}
			}
			for i, name := range []string{"keyless", "first", "replay"} {
				slices.Sort(times[i])
				b.ReportMetric(float64(times[i][len(times[i])/2].Microseconds()), name+"-p50-µs")
			}
		})
	}
}
