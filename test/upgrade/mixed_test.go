package upgrade

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

func TestLookupsForwardsAndVotesGoOnBetweenOldAndNewRegions(t *testing.T) {
	for _, commit := range releases {
		t.Run(commit, func(t *testing.T) {
			app := requesttest.NewApplication()
			upstream := requesttest.Serve(t, app)
			m := meshtest.New(t, meshtest.Options{Configure: func(c *config.Config) {
				c.Quorum.Timeout, c.Routing.LookupTimeout = wait.Patience, 10*time.Second
				c.Gateway.Upstream, c.Gateway.Tenant, c.Gateway.TrustedProxy = upstream.URL, config.Tenant{Single: true}, true
				c.Gateway.Routes = []config.Route{
					{Match: "POST /pay/", Scope: "pay", Mode: config.ModeEnforce},
					{Match: "POST /vote", Scope: "vote", Mode: config.ModeEnforce, Consistency: config.ConsistencyQuorum},
				}
			}})
			release.Use(t, commit, m.Regions...)
			m.Start()
			voted := func(key string) requesttest.Request { return requesttest.Request{Path: "/vote", Key: key} }
			voted("before").Await(t, m.A, "201")
			release.Upgrade(t, m.A)
			for r, why := range map[*meshtest.Region]string{m.A: "b runs an earlier release", m.B: "region a uses format 3"} {
				wait.NoError(t, "the status of "+r.Name, func() error {
					if status, _, _ := r.TryCommand("status"); !strings.Contains(status, why) {
						return fmt.Errorf("it does not say that %s:\n%s", why, status)
					}
					return nil
				})
			}

			// Without c, a majority takes the votes of both releases.
			m.C.Stop()
			for first, second := range map[*meshtest.Region]*meshtest.Region{m.A: m.B, m.B: m.A} {
				for _, q := range []requesttest.Request{{Key: "found in " + first.Name}, voted("won by " + first.Name)} {
					q.Await(t, first, "201")
					q.Await(t, second, "201 replayed")
					requesttest.Equal(t, "the runs of "+q.Key, app.Count(q.Key), 1)
				}
			}
			// All at once, so that a region has several questions for one call.
			var racing sync.WaitGroup
			for i := range 20 {
				racing.Go(func() {
					wait.For(t, "an answer", func() bool {
						return (<-voted(fmt.Sprint("raced-", i/2)).Begin(t.Context(), m.Regions[i%2])).Status == http.StatusCreated
					})
				})
			}
			racing.Wait()

			release.Upgrade(t, m.B)
			m.Converge(m.A, m.B)
			voted("before").Await(t, m.B, "201 replayed")
			for i := range 10 {
				requesttest.Equal(t, "the runs of a raced key", app.Count(fmt.Sprint("raced-", i)), 1)
			}
		})
	}
}
