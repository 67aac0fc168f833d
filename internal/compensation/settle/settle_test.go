package settle_test

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestKeysAreSettledByWhatTheProviderListsSlow(t *testing.T) {
	s := start(t, meshtest.Options{Mapping: keytable.Mapping{Redact: []string{"response.card", "response_body"}}})
	s.CutFeeds()
	s.payTwice("twice", "loser-failed", "winner-failed", "amount", "pending")
	s.set("a-loser-failed", crdt.EffectFailed)
	s.set("b-winner-failed", crdt.EffectFailed)
	s.set("b-pending", crdt.EffectPending)
	s.edit("a-amount", func(e *provider.Effect) { e.Amount = new(int64(9000)) })
	s.crash(s.A, "crashed")
	s.crash(s.A, "request")
	update(s.A, "request", "request_hash = 'other'")
	claim(s.A, "no-charge")
	s.pay(s.A, "late")
	s.crash(s.B, "late")
	for _, key := range []string{"crashed", "request", "no-charge"} {
		s.pay(s.B, key)
	}
	// Two accounts at the provider have used one id.
	for _, key := range []string{"account-1", "account-2"} {
		s.on(undo, key, accept)
		claim(s.A, key)
		s.charge(key, "1", time.Now())
		complete(s.A, key, "1")
		s.pay(s.B, key)
	}
	s.Heal()
	want := endings{
		"account-1":     "a: 1 done proven; a: run settled",
		"account-2":     "a: 1 done proven; a: run settled",
		"twice":         refunded("twice"),
		"crashed":       refunded("crashed"),
		"no-charge":     "a: run settled",
		"loser-failed":  "a: run settled",
		"late":          "b: b-late done proven; b: run settled",
		"winner-failed": "a: a-winner-failed held not_told; a: run settled",
		"amount":        "a: a-amount held different_amount; a: run settled",
		"request":       "a: a-request held different_request; a: run settled",
		"pending":       "a: run held plain effect",
	}
	s.expect(want)
	keys := slices.Collect(maps.Keys(want))
	equal(t, "sent", s.sent(keys...), "1 1 a-crashed a-twice b-late")

	item := s.item(s.A, "twice", "a-twice")
	equal(t, "the item", fmt.Sprint(item.Standing.ID, " ", item.UndoID, " ", *item.Effect.Amount, " ", len(item.Provider.Effects)), "b-twice re-a-twice 500 2")
	contains(t, "compensations show", s.A.Command("compensations", "show", item.ID), "a-twice", "b-twice", "re-a-twice")
	for _, c := range s.about("twice", forKey, undo) {
		if contains(t, c.Type, c.body, `"charge":"a-twice"`, "[redacted]"); strings.Contains(c.body, "the card number") {
			t.Errorf("%s is not redacted: %s", c.Type, c.body)
		}
	}

	complete(s.B, "late", "b-late") // Its effect is undone by now.
	s.set("b-pending", crdt.EffectSucceeded)
	s.set("a-request", crdt.EffectUndone) // By hand.
	s.decide(s.A, "amount", "a-amount", compensation.Approve)
	want["pending"], want["request"], want["amount"] = refunded("pending"), "a: a-request settled; a: run settled", "a: a-amount done different_amount; a: run settled"
	s.expect(want)
	s.Converge()
	s.rest()
	s.expect(want)
	equal(t, "sent", s.sent(keys...), "1 1 a-amount a-crashed a-pending a-twice b-late")
	equal(t, "the late handler's key", pgtest.Value[string](s.B.DB, "SELECT response ->> 'charge' FROM idempotency_keys WHERE key = 'late'"), "a-late")
	equal(t, "questions about a plain double charge", len(s.about("twice", forKey)) <= 4, true)
	s.A.Command("verify")
	equal(t, "hidden executions in keys show", strings.Count(s.B.Command("keys", "show", "shop", "pay", "twice"), " hidden "), 2)
}

// The bank's search lags, so it does not yet list what the late write names.
func TestALateWriteKeepsItsItemOpenUntilItsEffectCanBeListedSlow(t *testing.T) {
	s := start(t, meshtest.Options{Configure: func(c *config.Config) { c.Compensation.Provider.SettleAfter = 4 * settleAfter }})
	s.CutFeeds()
	claim(s.A, "k")
	s.pay(s.B, "k")
	s.Heal()
	s.expect(endings{"k": "a: run settled"})
	created := time.Now()
	complete(s.A, "k", "a-k")
	s.expect(endings{"k": "a: run held lease_expired run"})
	s.charge("k", "a-k", created)
	s.expect(endings{"k": "a: a-k held other_use; a: run settled"})
}

func (s *scene) intends(r region, key string) bool {
	store, err := ledger.OpenStore(context.Background(), r.DB.Pool(pgtest.Agent), ledger.StoreOptions{Region: r.Name})
	if err != nil {
		s.t.Error(err)
		return false
	}
	records, err := store.Fetch(context.Background(), keytable.NewKey("shop", "pay", key))
	return err == nil && slices.ContainsFunc(records[0].Hidden, func(v crdt.Version) bool { return v.Undo && v.Effect == "a-"+key })
}

func TestTheIntentReachesAnOverriddenRegionFirstSlow(t *testing.T) {
	s := start(t, meshtest.Options{})
	var once sync.Once
	s.on(forKey, "k", func(http.ResponseWriter, call) bool {
		once.Do(s.CutFeeds)
		return false
	})
	s.on(forKey, "approved", status(http.StatusInternalServerError))
	s.on(undo, "k", func(http.ResponseWriter, call) bool {
		equal(t, "b has the intent when the effect is sent", s.intends(s.B, "k"), true)
		return false
	})
	s.race("approved", "k")
	wait.For(t, "the intent", func() bool { return s.intends(s.A, "k") })
	s.A.DB.Exec(pgtest.Agent, `INSERT INTO idemesh.override_events (id, from_region, to_region, reason, author, set_in, set_at)
		VALUES ('1', 'b', 'a', 'outage', 'operator', 'a', now())`)

	// The override lets an execution's item go.
	s.decide(s.A, "approved", "run", compensation.Approve)
	s.expect(endings{"approved": "a: run done plain", "k": "a: a-k queued proven peers; a: run held plain peers"})
	equal(t, "sent while b is away", s.sent("k"), "")
	s.Heal()
	s.expect(endings{"k": refunded("k")})

	// An item that was settled says so too, when it has to wait for a region again.
	s.CutFeeds()
	s.payTwice("held")
	s.set("b-held", crdt.EffectFailed)
	s.Heal()
	s.expect(endings{"held": "a: a-held held not_told; a: run settled"})
	s.CutFeeds()
	s.decide(s.A, "held", "a-held", compensation.Approve)
	s.expect(endings{"held": "a: a-held queued not_told peers; a: run settled"})
}

func TestTheProviderIsAskedBeforeEachAttemptSlow(t *testing.T) {
	s := start(t, meshtest.Options{})
	s.on(undo, "refused", status(http.StatusInternalServerError))
	meanwhile := func(effect string, state crdt.EffectState) handler {
		return func(w http.ResponseWriter, c call) bool {
			s.set(effect, state)
			return status(http.StatusInternalServerError)(w, c)
		}
	}
	s.on(undo, "answer-lost", meanwhile("a-answer-lost", crdt.EffectUndone))
	s.on(undo, "winner-undone", meanwhile("b-winner-undone", crdt.EffectUndone))
	s.race("refused", "answer-lost", "winner-undone")
	wait.For(t, "two attempts", func() bool { return len(s.about("refused", undo)) >= 2 })
	s.on(undo, "refused", nil)
	s.expect(endings{
		"refused":       refunded("refused"),
		"answer-lost":   refunded("answer-lost"),
		"winner-undone": "a: a-winner-undone held not_told overturned; a: run settled",
	})
	equal(t, "sent", s.sent("answer-lost", "winner-undone"), "a-answer-lost a-winner-undone")
	calls := s.about("refused", forKey, undo)
	for i, c := range calls {
		if c.kind() == undo {
			equal(t, "the call before an attempt", calls[i-1].Type, forKey)
			equal(t, "the attempt's id", c.Data.ID, s.item(s.A, "refused", "a-refused").ID)
		}
	}
}

func TestAProviderThatFailsCausesNoRefundAndLosesNoItemSlow(t *testing.T) {
	s := start(t, meshtest.Options{})
	listing := func(effects ...string) handler { return text(`{"effects": [` + strings.Join(effects, ",") + `]}`) }
	effect := func(id, state string, created time.Time) string {
		return fmt.Sprintf(`{"id": %q, "state": %q, "created": %q}`, id, state, created.Format(time.RFC3339))
	}
	now := time.Now()
	faults := map[string]struct {
		answer  handler
		failure string
	}{
		"down":      {func(http.ResponseWriter, call) bool { panic(http.ErrAbortHandler) }, "ask the provider"},
		"broken":    {status(http.StatusInternalServerError), "answered 500"},
		"malformed": {text("<html>hidden</html>"), `must answer {"effects"`},
		"repeated":  {listing(effect("x", "succeeded", now), effect("x", "failed", now)), "one effect twice"},
		"paged":     {text(`{"effects": [], "next": "more"}`), "in one answer"},
		"future":    {listing(effect("x", "succeeded", now.AddDate(1, 0, 0))), "in the future"},
	}
	want := endings{"lagging": "a: run held plain listing", "empty": "a: run held plain listing", "sound": refunded("sound")}
	s.on(forKey, "lagging", listing(effect("a-lagging", "succeeded", now)))
	s.on(forKey, "empty", listing())
	for key, fault := range faults {
		s.on(forKey, key, fault.answer)
		want[key] = "a: run held plain provider"
	}
	keys := slices.Collect(maps.Keys(want))
	s.race(keys...)
	s.expect(want)
	for key, fault := range faults {
		contains(t, "the failure of "+key, s.item(s.A, key, "run").Provider.Failure, fault.failure)
	}
	equal(t, "sent", s.sent(keys...), "a-sound")
	equal(t, "the log quotes an answer", strings.Contains(s.A.Log(), "hidden"), false)
	wait.For(t, "the metric", func() bool { return s.A.Metric(`idemesh_provider_oldest_wait_seconds{waiting_for="provider"}`) > 0 })
	for _, key := range keys {
		s.on(forKey, key, nil)
		want[key] = refunded(key)
	}
	s.expect(want)
	for key := range faults {
		calls := s.about(key, forKey)
		equal(t, "a pause after the failure of "+key, calls[1].at.Sub(calls[0].at) >= time.Second, true)
	}

	const retryAfter = 3 * time.Second
	var refused atomic.Bool
	s.on(forKey, "limited", func(w http.ResponseWriter, c call) bool {
		w.Header().Set("Retry-After", fmt.Sprint(retryAfter.Seconds()))
		return !refused.Swap(true) && status(http.StatusTooManyRequests)(w, c)
	})
	s.race("limited")
	s.expect(endings{"limited": refunded("limited")})
	calls := s.about("limited", forKey)
	equal(t, "Retry-After is heeded", calls[1].at.Sub(calls[0].at) >= retryAfter, true)
}

func TestAnAnswerThatIsSlowDecidesOnlyWhatItSawSlow(t *testing.T) {
	s := start(t, meshtest.Options{})
	asked, answer := make(chan struct{}), make(chan struct{})
	hang := sync.OnceFunc(func() {
		close(asked)
		select {
		case <-answer:
		case <-t.Context().Done():
		}
	})
	s.on(forKey, "k", func(http.ResponseWriter, call) bool {
		hang()
		return false
	})
	s.race("k")
	select {
	case <-asked:
	case <-time.After(wait.Patience):
		t.Fatal("the provider was not asked")
	}
	update(s.B, "k", "status_code = 402")
	s.CatchUp()
	close(answer)
	s.expect(endings{"k": "a: a-k held not_told; a: run settled"})
	equal(t, "sent", s.sent("k"), "")
}

func TestOnlyAnEnforcedKeyWithNoEffectAndNoQuorumIsFreedSlow(t *testing.T) {
	s := start(t, meshtest.Options{Regions: 3})
	service, err := idempotency.Open(t.Context(), idempotency.Options{ConfigFile: s.A.ConfigFile(), TenantHeader: "Tenant", Logger: slog.New(slog.DiscardHandler)})
	must(t, err)
	defer service.Close()
	routes, runs := map[string]http.Handler{}, map[string]int{}
	for _, scope := range []string{"pay", "wire"} {
		route, err := service.Route(idempotency.RouteOptions{Scope: scope, Quorum: scope == "wire"})
		must(t, err)
		routes[scope] = route.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			key := r.Header.Get("Idempotency-Key")
			runs[key]++
			if behind, pays := map[string]time.Duration{"paid": 0, "skewed": settleAfter / 2}[key]; pays {
				s.charge(key, "a-"+key, time.Now().Add(-behind))
			}
			idempotency.MarkInDoubt(r.Context())
			w.WriteHeader(http.StatusBadGateway)
		}))
	}
	post := func(scope, key string) int {
		r := httptest.NewRequest(http.MethodPost, "/", nil)
		r.Header = http.Header{"Idempotency-Key": {key}, "Tenant": {"shop"}}
		routes[scope].ServeHTTP(httptest.NewRecorder(), r)
		return runs[key]
	}
	wait.For(t, "a quorum", func() bool { return post("wire", "granted") > 0 })
	post("pay", "unpaid")
	post("pay", "paid")
	wait.For(t, "the skewed effect to be dated after adoption", func() bool {
		return time.Since(time.UnixMicro(pgtest.Value[int64](s.A.DB, "SELECT forgotten FROM idemesh.tables"))) > settleAfter
	})
	post("pay", "skewed")
	want := endings{
		"unpaid": "a: run held no_answer", "granted": "a: run held no_answer", "paid": "a: a-paid held not_told; a: run settled",
		"skewed": "a: a-skewed held not_told; a: run held no_answer", // That effect's item might be in another region, and would not keep the key.
	}
	s.expect(want)
	equal(t, "runs without free_keys", post("pay", "unpaid"), 1)

	s.restart(func(c *config.Config) { c.Compensation.Provider.FreeKeys = true })
	restarted := time.Now()
	want["unpaid"] = "a: run settled"
	s.expect(want)
	for key, about := range map[string]string{"granted": "run", "paid": "a-paid"} {
		wait.For(t, "another answer about "+key, func() bool { return s.item(s.A, key, about).Provider.AnsweredAt.After(restarted) })
	}
	s.expect(want)
	equal(t, "runs", fmt.Sprint(post("pay", "unpaid"), post("pay", "paid"), post("wire", "granted")), "2 1 1")
}

func TestARestoreSendsNoEffectAgainSlow(t *testing.T) {
	s := start(t, meshtest.Options{Dedicated: true, Configure: func(c *config.Config) { c.Compensation.Provider.ReconcileEvery = time.Second }})
	s.on(undo, "queued", status(http.StatusInternalServerError))
	s.race("queued")
	wait.For(t, "an attempt", func() bool { return s.sent("queued") != "" })
	backup := t.TempDir()
	must(t, s.A.DB.Server.Backup(t.Context(), backup))
	reconnect := func() {
		for _, role := range []string{pgtest.Agent, pgtest.App, pgtest.Superuser} {
			s.A.DB.Pool(role).Reset()
		}
	}
	reconnect()
	s.on(undo, "queued", nil)
	s.race("newer")
	s.expect(endings{"queued": refunded("queued"), "newer": refunded("newer")})
	sent := s.sent("queued", "newer")

	s.A.Stop()
	s.payTwice("lost")
	must(t, s.A.DB.Server.Restore(t.Context(), backup))
	reconnect()
	s.A.Start()
	s.expect(endings{"queued": refunded("queued"), "newer": "a: run settled", "lost": "b: a-lost held unseen_write"})
	equal(t, "sent", s.sent("queued", "newer"), sent)
}
