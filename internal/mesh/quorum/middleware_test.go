package quorum_test

import (
	"log/slog"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

func TestTheMiddlewareTakesPartInTheQuorumSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Configure: unrouted})
	var servers []*httptest.Server
	for range a.Regions {
		servers = append(servers, httptest.NewUnstartedServer(nil))
	}
	var urls []string
	for i, r := range a.Regions {
		for j, peer := range a.Regions {
			addresses := r.Config.Regions[peer.Name]
			addresses.Gateway = "http://" + servers[j].Listener.Addr().String()
			r.Config.Regions[peer.Name] = addresses
		}
		service, err := idempotency.Open(t.Context(), idempotency.Options{ConfigFile: r.ConfigFile(), Logger: slog.New(slog.DiscardHandler)})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(service.Close)
		if _, err := service.Route(idempotency.RouteOptions{Scope: "pay", Quorum: true, Rerun: true}); err == nil || !strings.Contains(err.Error(), "rerun") {
			t.Errorf("a quorum route that reruns: %v", err)
		}
		route, err := service.Route(idempotency.RouteOptions{Scope: "pay", Quorum: true})
		if err != nil {
			t.Fatal(err)
		}
		servers[i].Config.Handler = route.Wrap(a.upstream)
		servers[i].Start()
		t.Cleanup(servers[i].Close)
		urls = append(urls, servers[i].URL)
	}
	a.expectLosersGetTheHoldersAnswer(urls)

	// The application casts its own region's vote, so it needs only one peer's agent.
	a.A.Stop()
	a.C.Stop()
	a.expectCharge(a.post(urls[0], "no agent"), "no agent")
}
