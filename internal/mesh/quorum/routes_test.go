package quorum_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/sandbox/ledgertest"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// unrouted keeps routing from ever counting a peer as lagging, so that whatever
// is prevented, the quorum prevented.
func unrouted(c *config.Config) {
	c.LagSLO, c.Routing.RecoverAfter, c.Requests.Wait = time.Hour, 0, wait.Patience
}

func (a *api) expectCharge(got answer, key string) {
	a.t.Helper()
	if want := fmt.Sprintf(`{"charge":"%s/1"}`, key); got.status != http.StatusCreated || got.body != want || a.upstream.count(key) != 1 {
		a.t.Fatalf("got %d %s after %d runs, want 201 %s after one", got.status, got.body, a.upstream.count(key), want)
	}
}

func (a *api) expectRefusal(got answer, status int, code string) {
	a.t.Helper()
	if got.status != status || !strings.Contains(got.body, `"`+code+`"`) {
		a.t.Fatalf("got %d %s, want %d %s", got.status, got.body, status, code)
	}
	if status == http.StatusServiceUnavailable && got.header.Get("Retry-After") == "" {
		a.t.Error("no Retry-After")
	}
}

func (a *api) pay(r *meshtest.Region, key string) answer {
	return a.post(r.GatewayURL()+"/quorum", key)
}

func (a *api) expectLosersGetTheHoldersAnswer(urls []string) {
	a.CutFeeds()
	a.expectCharge(a.post(urls[0], "retried"), "retried")
	retry := a.post(urls[1], "retried")
	a.expectCharge(retry, "retried")
	if region, why := retry.header.Get(forward.RegionHeader), retry.header.Get(forward.ReasonHeader); region != "a" || why != "quorum_holder" {
		a.t.Errorf("served by %q because %q", region, why)
	}
	a.Delay(5 * time.Millisecond)
	for i := range 5 {
		key := fmt.Sprint("raced-", i)
		for _, got := range a.postAtOnce(append(urls, urls...), key) {
			a.expectCharge(got, key)
		}
	}
}

func TestLosersGetTheHoldersAnswer(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Configure: unrouted})
	a.expectLosersGetTheHoldersAnswer(a.gateways("quorum"))
}

func TestARequestThatDidNotRunFreesItsKeySlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Configure: unrouted})
	a.CutFeeds()
	a.upstream.refuse.Store(true)
	if got := a.pay(a.A, "k"); got.status != http.StatusUnauthorized {
		t.Fatalf("got %d %s", got.status, got.body)
	}
	a.upstream.refuse.Store(false)
	a.Isolate(a.A)
	a.expectCharge(a.pay(a.B, "k"), "k")
}

func TestARegionWithoutAMajorityReplaysAndRefusesNewKeysSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{})
	a.expectCharge(a.pay(a.A, "old"), "old")
	a.CatchUp()
	a.Isolate(a.C)
	a.expectCharge(a.pay(a.C, "old"), "old")
	a.expectRefusal(a.pay(a.C, "new"), http.StatusServiceUnavailable, "no-majority")
	a.expectCharge(a.post(a.C.GatewayURL()+"/local", "local"), "local")

	for _, from := range []string{"a", "b"} {
		_, _, _ = a.C.TryCommand("failover", "set", "--from", from, "--to", "c", "--reason", "a test", "--yes")
	}
	if n := a.C.Metric("idemesh_overrides"); n != 2 {
		t.Fatalf("%v overrides are in force", n)
	}
	a.expectRefusal(a.pay(a.C, "new"), http.StatusServiceUnavailable, "no-majority")
	a.expectCharge(a.pay(a.B, "new"), "new")
}

func TestTwoRegionsGoOnWithoutTheThirdSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Configure: func(c *config.Config) {
		unrouted(c)
		c.Quorum.Timeout = time.Hour // A request that waited for the lost region would fail the test.
	}})
	race := func(name string) {
		for i := range 5 {
			key := fmt.Sprint(name, i)
			for _, got := range a.postAtOnce(a.gateways("quorum")[:2], key) {
				a.expectCharge(got, key)
			}
		}
	}
	for _, from := range []*meshtest.Region{a.A, a.B} {
		a.Path(from, a.C).Agent.Hang()
	}
	race("silent")
	a.Isolate(a.C)
	a.C.Stop()
	race("gone")
}

func TestVotesAndReplaysDoNotWaitForCaptureSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{})
	for _, r := range a.Regions {
		ledgertest.Stall(t, r.DB)
	}
	for _, path := range []string{ownPath, "quorum"} {
		for _, url := range a.gateways(path) {
			a.expectCharge(a.post(url, path), path)
		}
	}
	a.Isolate(a.A)
	for _, path := range []string{ownPath, "quorum"} {
		a.expectCharge(a.post(a.A.GatewayURL()+"/"+path, path), path)
	}
}
