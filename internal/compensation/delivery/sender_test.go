package delivery_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/ledgertest"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestPlainDuplicateGoesOutOnceAndHeldOnlyWhenApproved(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, nil)
	s := start(t, r, meshtest.Options{})
	s.chargeTwice("plain", "other-approved", "other-dismissed")
	s.await("plain", "done plain")
	got := r.about("plain")[0].Data
	equal(t, "the event", fmt.Sprint(got.Region, got.Kind, *got.Loser, *got.Winner), "aduplicate{a {{a:plain}}} {b {{b:plain}}}")
	s.awaitMetric(`idemesh_compensations{state="held"}`, 2)
	equal(t, "calls before approval", len(r.about("")), 1)

	s.mustDecide("other-dismissed", compensation.Dismiss)
	s.mustDecide("other-approved", compensation.Approve)
	s.await("other-approved", "done different_request")
	equal(t, "approver", r.about("other-approved")[0].Data.ApprovedBy, "operator")

	// Later merges of the key change nothing.
	s.B.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET expires_at = expires_at + interval '1 hour'")
	s.chargeTwice("last")
	s.await("last", "done plain")
	s.await("plain", "done plain")
	// One that would have stopped the item overturns it, and sends nothing.
	s.B.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys")
	s.await("plain", "done plain overturned:winner_deleted")
	equal(t, "calls", len(r.about("")), 3)
	s.awaitMetric(`idemesh_webhook_attempts_total{outcome="delivered"}`, 3)
}

func TestEveryCompensationArrivesUnderOneIDDespiteKillsAndFailuresSlow(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(5, 5))
	accepted := map[string]bool{}
	// The first call to take a token hangs until the test has killed the agent.
	hang, hanging, killed := make(chan struct{}, 1), make(chan struct{}), make(chan struct{})
	r := newReceiver(t, func(w http.ResponseWriter, c call) {
		select {
		case <-hang:
			select {
			case hanging <- struct{}{}:
				<-killed
			case <-t.Context().Done():
			}
			panic(http.ErrAbortHandler)
		default:
		}
		mu.Lock()
		defer mu.Unlock()
		// Each failure doubles the wait, so only the first two attempts may fail by chance.
		switch luck := random.IntN(4); {
		case luck == 0 && c.Data.Attempt < 3:
			w.WriteHeader(http.StatusInternalServerError)
		case luck == 1 && c.Data.Attempt < 3:
			panic(http.ErrAbortHandler)
		default:
			accepted[c.Data.Key.Key] = true
		}
	})
	s := start(t, r, meshtest.Options{Processes: true, Configure: func(c *config.Config) { c.Compensation.Webhook.Timeout = time.Second }})
	const rounds, each = 3, 20
	for round := range rounds {
		var keys []string
		for i := range each {
			keys = append(keys, fmt.Sprint(round, "-", i))
		}
		hang <- struct{}{}
		s.chargeTwice(keys...)
		select {
		case <-hanging:
		case <-time.After(wait.Patience):
			t.Fatal("nothing was sent")
		}
		s.A.Kill()
		killed <- struct{}{}
		s.A.Start()
	}
	wait.Equal(t, "items done", rounds*each, func() int {
		return pgtest.Value[int](s.A.DB, "SELECT count(*) FROM idemesh.compensations WHERE state = 'done'")
	})
	mu.Lock()
	defer mu.Unlock()
	equal(t, "keys accepted", len(accepted), rounds*each)
	for _, c := range r.about("") {
		if item := s.item(c.Data.Key.Key); item.ID != c.Data.ID || len(item.Attempts) < c.Data.Attempt {
			t.Errorf("attempt %d came as %s; the item is %s, with %d attempts", c.Data.Attempt, c.Data.ID, item.ID, len(item.Attempts))
		}
	}
	equal(t, "outcomes", pgtest.Value[string](s.A.DB, "SELECT string_agg(DISTINCT outcome, ' ') FROM idemesh.attempts"), "delivered failed unknown")
}

func TestFailingItemBacksOffDiesAndCanBeRetriedSlow(t *testing.T) {
	t.Parallel()
	var mended atomic.Bool
	r := newReceiver(t, func(w http.ResponseWriter, _ call) {
		if !mended.Load() {
			http.Error(w, "card number 4242", http.StatusBadRequest)
		}
	})
	s := start(t, r, meshtest.Options{Configure: func(c *config.Config) { c.Compensation.Webhook.GiveUpAfter = 2 * time.Second }})
	began := time.Now()
	s.chargeTwice("k")
	s.await("k", "dead plain")
	attempts := s.item("k").Attempts
	equal(t, "attempts recorded", len(attempts), len(r.about("k")))
	equal(t, "cause", attempts[0].Detail, "400 Bad Request")
	if tried := attempts[len(attempts)-1].FinishedAt.Sub(began); tried < 2*time.Second || len(attempts) > 4 {
		t.Errorf("gave up after %v and %d attempts", tried, len(attempts))
	}
	equal(t, "the answer is logged", strings.Contains(s.A.Log(), "card number"), false)
	s.awaitMetric(`idemesh_compensations{state="dead"}`, 1)

	mended.Store(true)
	s.mustDecide("k", compensation.Retry)
	s.await("k", "done plain")
	equal(t, "audit", actions(s.item("k")), "retry")
}

func TestRetryAfterHoldsBackEveryItemSlow(t *testing.T) {
	t.Parallel()
	var calls atomic.Int64
	r := newReceiver(t, func(w http.ResponseWriter, _ call) {
		if calls.Add(1) == 1 {
			w.Header().Set("Retry-After", "2")
			w.WriteHeader(http.StatusTooManyRequests)
		}
	})
	s := start(t, r, meshtest.Options{Configure: func(c *config.Config) { c.Compensation.Webhook.Concurrency = 1 }})
	s.chargeTwice("k1", "k2")
	s.await("k1", "done plain")
	s.await("k2", "done plain")
	if all := r.about(""); len(all) != 3 || all[1].at.Sub(all[0].at) < 2*time.Second {
		t.Errorf("%d calls, the second after %v", len(all), all[1].at.Sub(all[0].at))
	}
}

func TestWithdrawalAfterAnAttemptIsNeverSilent(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	r := newReceiver(t, func(w http.ResponseWriter, c call) {
		if strings.HasPrefix(c.Data.Key.Key, "flying") {
			select {
			case <-release:
			case <-t.Context().Done():
			}
		}
		if c.Data.Key.Key == "flying-refused" {
			w.WriteHeader(http.StatusBadGateway)
		}
	})
	s := start(t, r, meshtest.Options{})
	keys := []string{"flying-accepted", "flying-refused", "delivered", "other-unsent"}
	s.chargeTwice(keys...)
	s.await("delivered", "done plain")
	s.await("flying-accepted", "queued plain answer")
	s.await("flying-refused", "queued plain answer")
	if err := s.decide("flying-accepted", compensation.Dismiss); err == nil || !strings.Contains(err.Error(), "being delivered") {
		t.Errorf("dismissing an item in flight: %v", err)
	}

	// The merges go through while the calls hang.
	for _, key := range keys {
		s.shareEffect(key)
	}
	s.await("flying-accepted", "dismissed withdrawn overturned:withdrawn")
	close(release)
	s.await("flying-accepted", "done plain overturned:withdrawn")
	wait.Equal(t, "the refused attempt", "failed", func() string { return outcomes(s.item("flying-refused")) })
	s.await("flying-refused", "dismissed withdrawn overturned:withdrawn")
	s.await("delivered", "done plain overturned:withdrawn")
	s.await("other-unsent", "dismissed withdrawn")
	s.awaitMetric("idemesh_compensations_overturned", 3)

	s.mustDecide("delivered", compensation.Dismiss)
	s.B.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET expires_at = expires_at + interval '1 hour'")
	s.A.Hear(s.B)
	s.await("delivered", "done plain")
	equal(t, "audit", actions(s.item("delivered")), "overturn dismiss")
	equal(t, "calls", len(r.about("")), 3)
}

func TestItemIsJudgedAgainBeforeItGoesOutSlow(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, nil)
	s := start(t, r, meshtest.Options{})
	s.chargeTwice("other")
	s.await("other", "held different_request")
	s.CatchUp()
	resume := ledgertest.Stall(t, s.A.DB)
	s.A.DB.Exec(pgtest.App, complete, "other", "a:other")
	s.mustDecide("other", compensation.Approve)
	wait.Equal(t, "the gate", "capture", func() string { return s.item("other").WaitingFor })
	resume()
	s.await("other", "dismissed withdrawn")
	equal(t, "calls", len(r.about("")), 0)
}

func TestAgentTakesDecisionsOnlyWithTheAdminTokenSlow(t *testing.T) {
	t.Parallel()
	token := strings.Repeat("t", 32)
	s := start(t, newReceiver(t, nil), meshtest.Options{Configure: func(c *config.Config) { c.AdminToken = token }})
	s.chargeTwice("other")
	s.await("other", "held different_request")
	approve := func(bearer string) int {
		request, _ := http.NewRequest(http.MethodPost, s.A.AgentURL()+"/v1/compensations/"+s.item("other").ID+"/approve", strings.NewReader(`{"actor": "operator"}`))
		request.Header.Set("Authorization", "Bearer "+bearer)
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		return response.StatusCode
	}
	equal(t, "with another token", approve("wrong"), http.StatusUnauthorized)
	equal(t, "with the token", approve(token), http.StatusOK)
	s.await("other", "done different_request")
}
