package upgrade

import (
	"net/http"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

func TestAnswersAndClaimsOfEarlierReleasesHold(t *testing.T) {
	for _, commit := range releases {
		t.Run(commit, func(t *testing.T) {
			app := requesttest.NewApplication()
			upstream := requesttest.Serve(t, app)
			m := meshtest.New(t, meshtest.Options{Regions: 1, Configure: func(c *config.Config) {
				c.Lease = 3 * time.Second
				c.Gateway.Upstream, c.Gateway.Tenant, c.Gateway.TrustedProxy = upstream.URL, config.Tenant{Single: true}, true
				c.Gateway.Routes = []config.Route{{Match: "/pay/", Scope: "pay", Mode: config.ModeEnforce}}
			}})
			release.Use(t, commit, m.A)
			m.Start()
			paid, declined := requesttest.Request{Key: "paid"}, requesttest.Request{Key: "declined"}
			broken, crashed := requesttest.Request{Key: "broken"}, requesttest.Request{Key: "crashed"}
			app.On(declined.Key, requesttest.Answering(http.StatusPaymentRequired))
			app.On(broken.Key, func(http.ResponseWriter, *http.Request, int) { panic(http.ErrAbortHandler) })
			app.Hold(t, crashed.Key, requesttest.Charge)
			paid.Await(t, m.A, "201")
			declined.Expect(t, m.A, "402")
			requesttest.Equal(t, "the broken answer", broken.To(t, m.A).Status, http.StatusBadGateway)
			cut := crashed.Begin(t.Context(), m.A)
			app.AwaitRuns(t, crashed.Key, 1)
			m.A.Kill()
			<-cut

			release.Upgrade(t, m.A)
			crashed.Await(t, m.A, "500 in-doubt")
			broken.Expect(t, m.A, "500 in-doubt")
			declined.Expect(t, m.A, "402 replayed")
			requesttest.Contains(t, paid.Expect(t, m.A, "201 replayed").Body, "ch_1")
			wait.Equal(t, "items", 2, func() int {
				return pgtest.Value[int](m.A.DB, "SELECT count(*) FROM idemesh.compensations WHERE kind = 'in_doubt' AND state = 'held'")
			})
			// Only a claim that names its region is kept from expiring while its item is open.
			wait.Equal(t, "the reported claims", 2, func() int {
				return pgtest.Value[int](m.A.DB, "SELECT count(*) FROM idempotency_keys WHERE if_lost LIKE 'reported % a %'")
			})
			requesttest.Equal(t, "runs of the keys in doubt", app.Count(broken.Key)+app.Count(crashed.Key), 2)
		})
	}
}
