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
			// a and c cannot forward to each other, so they bring a key's row instead.
			for from, to := range map[*meshtest.Region]string{m.A: "c", m.C: "a"} {
				addresses := from.Config.Regions[to]
				addresses.Gateway = ""
				from.Config.Regions[to] = addresses
			}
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

			// Until a region sees that a peer lags, it does not ask that peer.
			for r, peers := range map[*meshtest.Region][]string{m.A: {"b", "c"}, m.B: {"a"}, m.C: {"a"}} {
				for _, peer := range peers {
					wait.For(t, r.Name+" to see "+peer+" lag", func() bool { return r.Metric(`idemesh_routing_peer_lagging{peer="`+peer+`"}`) == 1 })
				}
			}

			runOnce := func(first, retried *meshtest.Region) {
				t.Helper()
				for _, q := range []requesttest.Request{{Key: "found " + first.Name + retried.Name}, voted("won " + first.Name + retried.Name)} {
					q.Await(t, first, "201")
					q.Await(t, retried, "201 replayed")
					requesttest.Equal(t, "the runs of "+q.Key, app.Count(q.Key), 1)
				}
			}
			runOnce(m.A, m.C)
			runOnce(m.C, m.A)
			// Without c, a majority takes the votes of both releases.
			m.C.Stop()
			runOnce(m.A, m.B)
			runOnce(m.B, m.A)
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
