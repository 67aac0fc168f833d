package quorum_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/sandbox/ledgertest"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/routing"
)

func (a *api) expectServed(r *meshtest.Region, key, by string, why routing.Reason) {
	a.t.Helper()
	got := a.post(r.GatewayURL()+"/"+ownPath, key)
	a.expectCharge(got, key)
	if region, reason := got.header.Get(forward.RegionHeader), got.header.Get(forward.ReasonHeader); region != by || reason != string(why) {
		a.t.Errorf("%s was served by %s because of %s, want %s and %s", key, region, reason, by, why)
	}
}

func TestAnApplicationWithItsOwnTableRunsARacedKeyOnceSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Configure: unrouted})
	a.CutFeeds()
	a.Delay(5 * time.Millisecond)
	urls := a.gateways(ownPath)
	for i := range 10 {
		key := fmt.Sprint("raced-", i)
		for _, got := range a.postAtOnce(append(urls, urls...), key) {
			if got.status != http.StatusConflict { // The application's own answer to a duplicate.
				a.expectCharge(got, key)
			}
		}
		a.expectCharge(a.post(urls[i%3], key), key)
	}
	a.expectServed(a.A, "k", "a", routing.QuorumVote)
	a.expectCharge(a.post(urls[0], "k"), "k")
	a.expectServed(a.B, "k", "a", routing.QuorumHolder)

	// The application's own rules hold in the holder's region: it may delete a row and run the key again.
	a.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'k'")
	if got := a.post(urls[1], "k"); got.status != http.StatusCreated || a.upstream.count("k") != 2 {
		t.Errorf("after the application deleted the row: %d %s", got.status, got.body)
	}

	a.Heal()
	a.expectServed(a.A, "old", "a", routing.QuorumVote)
	a.CatchUp()
	a.Isolate(a.C)
	a.expectServed(a.C, "old", "c", routing.CompletedHere)
	a.expectRefusal(a.post(urls[2], "new"), http.StatusServiceUnavailable, "no-majority")
}

func TestOnlyASuccessIsServedWithoutItsHolderSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Regions: 2, Configure: unrouted})
	for key, want := range map[string]struct {
		status, region string
		why            routing.Reason
	}{
		"paid": {"201", "b", routing.CompletedHere}, "failed": {"503", "a", routing.QuorumHolder}, "untold": {"NULL", "a", routing.QuorumHolder},
	} {
		a.expectServed(a.A, key, "a", routing.QuorumVote)
		a.A.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET status_code = "+want.status+" WHERE key = $1", key)
		a.CatchUp()
		a.expectServed(a.B, key, want.region, want.why)
	}
}

func TestARowThatOutlivesItsGrantStillStopsASecondRunSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Configure: func(c *config.Config) {
		unrouted(c)
		c.Gateway.Routes[0].TTL = time.Second // The application keeps its rows for a day.
	}})
	url := a.B.GatewayURL() + "/" + ownPath
	runUnseen := func(key string) {
		wait.Equal(t, "the first answer", http.StatusCreated, func() int { return a.post(a.A.GatewayURL()+"/"+ownPath, key).status })
		a.A.DB.Exec(pgtest.Superuser, "SELECT pg_sleep_until(to_timestamp(max(expires) / 1e6)) FROM idemesh.quorum_grants")
	}

	// Only b cannot read a, so a and c let the grant expire.
	a.Path(a.B, a.A).Feed.Cut()
	runUnseen("stalled")
	wait.For(t, "c to read past the grant", func() bool {
		return pgtest.Value[bool](a.C.DB, "SELECT heard > (SELECT max(expires) FROM idemesh.quorum_grants) FROM idemesh.peers WHERE region = 'a'")
	})
	if got := a.post(url, "stalled"); got.status != http.StatusCreated || a.upstream.count("stalled") != 1 {
		t.Errorf("while replication stalls: %d %s after %d runs", got.status, got.body, a.upstream.count("stalled"))
	}

	a.CutFeeds()
	runUnseen("isolated")
	a.Isolate(a.A)
	if got := a.post(url, "isolated"); got.status != http.StatusServiceUnavailable || a.upstream.count("isolated") != 1 {
		t.Errorf("while the holder is cut off: %d %s after %d runs", got.status, got.body, a.upstream.count("isolated"))
	}
	a.must(a.Path(a.B, a.C).Heal())
	a.B.Command("keys", "release", "--force", "0", "POST /own", "isolated")
	if got := a.post(url, "isolated"); got.status != http.StatusCreated {
		t.Errorf("after a release: %d %s", got.status, got.body)
	}
}

func TestAnOverrideMovesOnlyNewQuorumKeysSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Configure: unrouted})
	a.CutFeeds()
	a.expectServed(a.A, "held", "a", routing.QuorumVote)
	_, warnings, err := a.B.TryCommand("failover", "set", "--from", "a", "--to", "b", "--reason", "a test", "--yes")
	if err != nil || !strings.Contains(warnings, "only new keys move") {
		t.Fatalf("failover set: %v\n%s", err, warnings)
	}
	a.expectServed(a.A, "new", "b", routing.Override)
	a.expectServed(a.A, "held", "a", routing.Override)
	a.expectServed(a.C, "held", "a", routing.QuorumHolder)

	a.A.Stop()
	a.Isolate(a.A)
	url := a.B.GatewayURL() + "/" + ownPath
	a.expectRefusal(a.post(url, "held"), http.StatusServiceUnavailable, "region-unreachable")
	a.must(a.Path(a.B, a.C).Heal())
	a.B.Command("keys", "release", "--force", "0", "POST /own", "held")
	if got := a.post(url, "held"); got.status != http.StatusCreated || a.upstream.count("held") != 2 {
		t.Errorf("after the release: %d %s", got.status, got.body)
	}
}

func TestAHolderThatMissedAReleaseDoesNotRunTheKeySlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Configure: unrouted})
	url := func(r *meshtest.Region) string { return r.GatewayURL() + "/" + ownPath }
	// a holds the key and has no row, as after a failure that the application cleans up.
	a.expectServed(a.A, "k", "a", routing.QuorumVote)
	voted := time.Now()
	a.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys")
	a.CatchUp()
	a.Isolate(a.A)
	a.B.Command("keys", "release", "--force", "0", "POST /own", "k")
	if got := a.post(url(a.B), "k"); got.status != http.StatusCreated || a.upstream.count("k") != 2 {
		t.Fatalf("after the release: %d %s", got.status, got.body)
	}
	wait.For(t, "the vote to age", func() bool { return time.Since(voted) > time.Second })
	a.expectRefusal(a.post(url(a.A), "k"), http.StatusServiceUnavailable, "no-majority")

	// a can ask its peers again, but they cannot yet tell it of the release.
	for _, peer := range []*meshtest.Region{a.B, a.C} {
		a.must(errors.Join(a.Path(a.A, peer).Agent.Heal(), a.Path(a.A, peer).Gateway.Heal()))
	}
	if got := a.post(url(a.A), "k"); got.header.Get(forward.RegionHeader) != "b" || a.upstream.count("k") != 2 {
		t.Errorf("the former holder answered %d %s after %d runs", got.status, got.body, a.upstream.count("k"))
	}
}

func TestAKeyWaitsForADrainedHolderThatHasNoDatabaseSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Dedicated: true, Configure: unrouted})
	a.CutFeeds()
	a.expectServed(a.A, "held", "a", routing.QuorumVote)
	a.A.Stop()
	a.must(a.A.DB.Server.Stop(t.Context()))
	a.A.Launch()
	a.B.Command("failover", "set", "--from", "a", "--to", "b", "--reason", "a test", "--yes")
	wait.Equal(t, "a new key to move", http.StatusCreated, func() int { return a.post(a.A.GatewayURL()+"/"+ownPath, "new").status })
	a.expectRefusal(a.post(a.B.GatewayURL()+"/"+ownPath, "held"), http.StatusServiceUnavailable, "database-unavailable")
}

func TestTheDecisionEndpointPlacesAKeyInOneRegionSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) {
		unrouted(c)
		c.Gateway.Routes[0].TTL = 72 * time.Hour
	}})
	ask := func(r *meshtest.Region, proof string) (advice forward.Advice) {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, r.AgentURL()+"/v1/route", nil)
		a.must(err)
		request.Header = http.Header{"X-Forwarded-Method": {"POST"}, "X-Forwarded-Uri": {"/" + ownPath}, "Idempotency-Key": {"k"}}
		if proof != "" {
			request.Header.Set("Idemesh-Forward", proof)
		}
		response, err := a.client.Do(request)
		a.must(err)
		defer response.Body.Close()
		a.must(json.NewDecoder(response.Body).Decode(&advice))
		return advice
	}
	first, other := ask(a.A, ""), ask(a.B, "")
	if first.Action != routing.Serve || other.Action != routing.Forward || other.Region != "a" || ask(a.A, other.Forward).Action != routing.Serve {
		t.Errorf("the advice was %+v in a, and %+v in b", first, other)
	}
	wait.Equal(t, "the grant's hours", 72, func() int {
		return pgtest.Value[int](a.B.DB, "SELECT round((max(expires) / 1e6 - extract(epoch FROM now())) / 3600) FROM idemesh.quorum_grants WHERE region = 'a'")
	})
}

func TestARetryFollowsItsKeyWhileLagIsUnknownAndCaptureIsBehindSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{})
	ledgertest.Stall(t, a.A.DB)
	a.expectCharge(a.post(a.A.GatewayURL()+"/"+ownPath, "k"), "k")
	a.B.Stop()
	a.B.DB.Exec(pgtest.Owner, "UPDATE idemesh.peers SET caught_up_at = NULL")
	a.B.Start()
	a.expectCharge(a.post(a.B.GatewayURL()+"/"+ownPath, "k"), "k")
}
