package requests

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

// releasedSettings returns a mesh, not yet started, whose files the first release can read too.
func releasedSettings(t testing.TB) *meshtest.Mesh {
	upstream := requesttest.Serve(t, requesttest.NewApplication())
	return meshtest.New(t, meshtest.Options{Regions: 1, Processes: true, Configure: func(c *config.Config) {
		c.Routing.LookupTimeout = wait.Patience
		c.Gateway = config.Gateway{Upstream: upstream.URL, Tenant: config.Tenant{Header: requesttest.TenantHeader}, TrustedProxy: true, Routes: []config.Route{
			{Match: "/pay/", Scope: "pay", Mode: config.ModeEnforce}, {Match: "/own/", Scope: "own", Mode: config.ModeRoute},
		}}
	}})
}

// BenchmarkAgainstTheFirstRelease sends each request to each agent in turn, so that all see the same
// machine. It reports this checkout's median time over that of the first release: 1 is no slower.
func BenchmarkAgainstTheFirstRelease(b *testing.B) {
	var agents []*meshtest.Region
	for i := range 2 {
		m := releasedSettings(b)
		if i == 0 {
			release.Use(b, release.First, m.A)
		}
		m.Start()
		agents = append(agents, m.A)
	}
	client := &http.Client{Transport: &http.Transport{}}
	defer client.CloseIdleConnections()
	kinds := []struct{ name, path string }{{"unmatched", "/other"}, {"route", "/own/"}, {"first", "/pay/"}, {"replay", "/pay/"}}
	var times [4][2][]time.Duration
	for round := 0; b.Loop(); round++ {
		for turn := range agents {
			agent := (round + turn) % len(agents)
			for i, kind := range kinds {
				built, began := request{Path: kind.path, Key: fmt.Sprint(round), Body: `{"cents": 4200}`}.Build(b.Context(), agents[agent]), time.Now()
				response, err := client.Do(built)
				must(b, err)
				_, _ = io.Copy(io.Discard, response.Body)
				times[i][agent] = append(times[i][agent], time.Since(began))
				equal(b, "the status", response.StatusCode, http.StatusCreated)
			}
		}
	}
	median := func(all []time.Duration) float64 { return float64(slices.Sorted(slices.Values(all))[len(all)/2]) }
	for i, kind := range kinds {
		b.ReportMetric(median(times[i][1])/median(times[i][0]), kind.name+"-x")
	}
	b.ReportMetric(median(times[2][0])/1000, "released-first-µs")
}
