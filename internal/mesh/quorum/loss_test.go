package quorum_test

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// expectWaiting waits until the command lists exactly these keys, which are sorted.
func (a *api) expectWaiting(r *meshtest.Region, keys ...string) {
	a.t.Helper()
	wait.Equal(a.t, "the keys that wait", strings.Join(keys, " "), func() string {
		var listed []quorum.WaitingKey
		a.must(json.Unmarshal([]byte(r.Command("quorum", "waiting", "--json")), &listed))
		var names []string
		for _, k := range listed {
			names = append(names, k.KeyParts[2])
		}
		slices.Sort(names)
		return strings.Join(names, " ")
	})
}

func TestAKeyWhoseRowAPromotionLostIsInDoubtAndNeverFreedSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Dedicated: true, Configure: unrouted})
	paths := []string{ownPath, "quorum"}
	post := func(r *meshtest.Region, path, key string) answer { return a.post(r.GatewayURL()+"/"+path, path+key) }
	promote := a.fallBehind(a.A)
	a.awaitVoting(a.A)
	for _, path := range paths {
		a.expectCharge(post(a.A, path, "-replicated"), path+"-replicated")
	}
	a.expectCharge(post(a.A, ownPath, "-failed"), "own-failed")
	a.A.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET status_code = 503 WHERE key = 'own-failed'")
	a.CatchUp()
	a.CutFeeds()
	for _, path := range paths {
		a.expectCharge(post(a.A, path, "-lost é"), path+"-lost é")
	}
	promote()
	a.Heal()

	// The items need no request, and there is none for a row that the peers give back.
	a.expectWaiting(a.A, "own-lost é", "quorum-lost é")
	wait.Equal(t, "the metric", 2, func() float64 { return a.A.Metric("idemesh_quorum_waiting_keys") })
	if n := pgtest.Value[int](a.A.DB, "SELECT count(*) FROM idemesh.compensations WHERE (kind, state, reason) = ('in_doubt', 'held', 'row_lost')"); n != 2 {
		t.Errorf("%d items", n)
	}
	a.A.Stop()
	a.A.Start()
	for _, path := range paths {
		for _, r := range a.Regions {
			a.expectRefusal(post(r, path, "-lost é"), http.StatusInternalServerError, "in-doubt")
			a.expectCharge(post(r, path, "-replicated"), path+"-replicated")
		}
		a.expectCharge(post(a.A, path, "-new"), path+"-new")
	}

	// One turns out to be completed, and a person releases the other.
	a.A.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state, status_code, response)
		VALUES ('0', 'POST /own', 'own-lost é', '', 'completed', 201, to_jsonb('{"charge":"own-lost é/1"}'::text))`)
	a.expectWaiting(a.A, "quorum-lost é")
	a.expectCharge(post(a.B, ownPath, "-lost é"), "own-lost é")
	a.B.Command("keys", "release", "--force", "0", "POST /quorum", "quorum-lost é")
	if got := post(a.A, "quorum", "-lost é"); got.status != http.StatusCreated {
		t.Errorf("after the release: %d %s", got.status, got.body)
	}
	a.expectWaiting(a.A)

	// The lost history may have held a retry of a stored failure.
	a.expectRefusal(post(a.B, ownPath, "-failed"), http.StatusInternalServerError, "in-doubt")
	a.expectWaiting(a.A, "own-failed")
}

func TestAKeyThatWasGrantedAndNotClaimedRunsAfterARestartSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Dedicated: true, Processes: true, Configure: unrouted})
	for _, stop := range []struct {
		key           string
		begin, finish func()
	}{
		{"agent killed", a.A.Kill, a.A.Start},
		{"Postgres crashed", a.A.DB.Server.Crash, func() { a.must(a.A.DB.Server.Restart(t.Context())) }},
	} {
		// The links are slow, so the peers grant the keys well before the bidder hears of it.
		a.awaitVoting(a.A)
		for _, peer := range []*meshtest.Region{a.B, a.C} {
			a.Path(a.A, peer).Agent.Delay(time.Second)
		}
		answers := make(chan answer)
		for _, path := range []string{ownPath, "quorum"} {
			go func() { answers <- a.post(a.A.GatewayURL()+"/"+path, path+stop.key) }()
		}
		wait.Equal(t, "the peer's votes", 2, func() int {
			return pgtest.Value[int](a.B.DB, "SELECT count(*) FROM idemesh.quorum_grants WHERE position($1::text::bytea IN key_text) > 0", stop.key)
		})
		stop.begin()
		<-answers
		<-answers
		a.Delay(0)
		stop.finish()
		for _, path := range []string{ownPath, "quorum"} {
			var got answer
			wait.For(t, "a retry to run", func() bool {
				got = a.post(a.B.GatewayURL()+"/"+path, path+stop.key)
				return got.status == http.StatusCreated
			})
			a.expectCharge(got, path+stop.key)
		}
	}
	if n := pgtest.Value[int](a.A.DB, "SELECT count(*) FROM idemesh.compensations"); n != 0 {
		t.Errorf("%d items", n)
	}
}

func TestAKeyWhoseHandlerWasLostWaitsForAPersonSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) { c.Gateway.Routes[2].Timeout = 50 * time.Millisecond }})
	a.upstream.hang.Store(true)
	a.pay(a.A, "hung")
	a.post(a.A.GatewayURL()+"/quorum", "dismissed")
	a.expectWaiting(a.A, "dismissed", "hung")
	a.expectWaiting(a.B)
	a.A.Command("compensations", "dismiss", pgtest.Value[string](a.A.DB, "SELECT id FROM idemesh.compensations WHERE key ->> 'key' = 'dismissed'"), "--note", "charged")
	if listed := a.A.Command("quorum", "waiting"); !strings.Contains(listed, `"0" "POST /quorum" "hung"`) || strings.Contains(listed, "dismissed") {
		t.Errorf("the list is:\n%s", listed)
	}
}
