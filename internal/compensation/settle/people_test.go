package settle_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// accept is a receiver that refunds some time later, so the effect is still listed as succeeded.
var accept = status(http.StatusAccepted)

func answerOnce() handler {
	var answered atomic.Bool
	return func(w http.ResponseWriter, c call) bool {
		return answered.Swap(true) && status(http.StatusInternalServerError)(w, c)
	}
}

func TestAPersonWhoDecidesMeanwhileIsNeitherOverruledNorDoubledSlow(t *testing.T) {
	s := start(t, meshtest.Options{Mapping: keytable.Mapping{Effect: "response_body.charge"}})
	early, late := []string{"approved", "dismissed", "unnamed", "unnamed-dismissed"}, []string{"approved-late", "dismissed-late"}
	for _, key := range early {
		s.on(forKey, key, status(http.StatusInternalServerError))
		s.on(undo, key, accept)
	}
	for _, key := range late {
		s.on(forKey, key, answerOnce())
	}
	s.CutFeeds()
	s.payTwice("approved", "dismissed", "approved-late", "dismissed-late")
	for _, key := range []string{"unnamed", "unnamed-dismissed"} {
		s.crash(s.A, key)
		s.pay(s.B, key)
	}
	s.Heal()
	s.expect(endings{
		"approved": "a: run held plain provider", "unnamed": "a: run held lease_expired provider", "unnamed-dismissed": "a: run held lease_expired provider",
		"approved-late":  "a: a-approved-late queued proven provider; a: run held plain provider",
		"dismissed-late": "a: a-dismissed-late queued proven provider; a: run held plain provider",
	})
	for _, key := range []string{"approved-late", "approved", "unnamed"} {
		s.decide(s.A, key, "run", compensation.Approve)
	}
	for _, key := range []string{"dismissed", "dismissed-late", "unnamed-dismissed"} {
		s.decide(s.A, key, "run", compensation.Dismiss)
	}
	s.expect(endings{"approved": "a: run done plain", "unnamed": "a: run done lease_expired"})
	keys := slices.Concat(early, late)
	for _, key := range keys {
		s.on(forKey, key, nil)
	}
	wait.Equal(t, "keys that wait for the provider", 0, func() int {
		return pgtest.Value[int](s.A.DB, "SELECT count(*) FROM idemesh.inquiries WHERE waiting_for <> ''")
	})
	s.expect(endings{
		"approved":          "a: run done plain",
		"dismissed":         "a: run dismissed plain",
		"approved-late":     refunded("approved-late"),
		"dismissed-late":    "a: a-dismissed-late held proven; a: run dismissed plain",
		"unnamed":           "a: a-unnamed held proven; a: run done lease_expired",
		"unnamed-dismissed": "a: a-unnamed-dismissed held proven; a: run dismissed lease_expired",
	})
	equal(t, "sent", s.sent(keys...), "- a-approved a-approved-late")
}

func TestTheProviderIsTurnedOnAndOffWithABacklogSlow(t *testing.T) {
	s := start(t, meshtest.Options{Configure: withoutProvider})
	s.on(undo, "tried", status(http.StatusInternalServerError))
	s.race("sent", "tried")
	s.expect(endings{"sent": "a: run done plain", "tried": "a: run queued plain backoff"})
	var body struct{ Data map[string]json.RawMessage }
	must(t, json.Unmarshal([]byte(s.about("sent", undo)[0].body), &body))
	equal(t, "a webhook's members without a provider", fmt.Sprint(slices.Sorted(maps.Keys(body.Data))), "[attempt evidence id key kind loser reason region table winner]")

	s.restart(func(c *config.Config) { c.Compensation.Webhook.URL, c.Compensation.Webhook.Secret = "", "" })
	s.race("backlog", "left")
	s.expect(endings{"backlog": "a: run queued plain", "left": "a: run queued plain"})

	s.restart(s.withProvider)
	s.expect(endings{
		"sent": "a: run done plain", "tried": "a: run queued plain",
		"backlog": "a: a-backlog queued proven; a: run settled", "left": "a: a-left queued proven; a: run settled",
	})
	claim := func(key, about string) string {
		return pgtest.Value[string](s.A.DB, `SELECT coalesce(min(loser #>> '{effect,id}'), '')
			FROM idemesh.claim_compensation(ARRAY(SELECT id FROM idemesh.compensations WHERE id <> $1))`, s.item(s.A, key, about).ID)
	}
	wait.Equal(t, "the effect by SQL", "a-backlog", func() string { return claim("backlog", "a-backlog") })
	wait.Equal(t, "the effect of an item that was tried before", "a-tried", func() string { return claim("tried", "run") })

	// Nothing can prove an effect any more, so a person has the last word.
	s.restart(withoutProvider)
	s.expect(endings{"left": "a: a-left held proven; a: run settled"})
	s.decide(s.A, "left", "a-left", compensation.Approve)
	wait.Equal(t, "the effect without a provider", "a-left", func() string { return claim("left", "a-left") })
	s.expect(endings{"sent": "a: run done plain", "tried": "a: run done plain", "backlog": refunded("backlog"), "left": refunded("left")})
}

func TestEndingATrialSendsNothingOldSlow(t *testing.T) {
	s := start(t, meshtest.Options{Configure: withoutProvider})
	s.on(undo, "tried", status(http.StatusInternalServerError))
	s.race("tried")
	s.expect(endings{"tried": "a: run queued plain backoff"})
	s.restart(func(c *config.Config) { c.Compensation.Observe = true })
	s.race("before")
	s.expect(endings{"tried": "a: run held plain", "before": "a: run held plain"})
	tries := s.sent("tried")
	s.on(undo, "tried", nil)

	s.restart(s.withProvider)
	s.race("during", "approved")
	want := endings{
		"before": "a: a-before held proven; a: run settled", "during": "a: a-during held proven; a: run settled",
		"approved": "a: a-approved held proven; a: run settled",
		"tried":    "a: run held plain", // Its receiver may know it by this id.
	}
	s.expect(want)

	s.restart(func(c *config.Config) { c.Compensation.Observe = false })
	for key := range want {
		update(s.B, key, "expires_at = expires_at + interval '1 hour'")
	}
	s.race("after")
	s.decide(s.A, "approved", "a-approved", compensation.Approve)
	want["after"], want["approved"] = refunded("after"), refunded("approved")
	s.expect(want)
	s.rest()
	s.expect(want)
	equal(t, "sent", s.sent("before", "during", "approved", "after"), "a-after a-approved")
	equal(t, "tries", s.sent("tried"), tries)
}

// The ledger forgets a key a week after its last finding, as when the provider was down or not set for that long.
func TestAnOpenItemOutlastsItsForgottenKeySlow(t *testing.T) {
	s := start(t, meshtest.Options{})
	s.CutFeeds()
	s.payTwice("k")
	s.set("b-k", crdt.EffectFailed)
	s.Heal()
	want := endings{"k": "a: a-k held not_told; a: run settled"}
	s.expect(want)
	s.Stop()
	for _, r := range s.Regions {
		r.DB.Exec(pgtest.Owner, "TRUNCATE idempotency_keys, idemesh.ledger; UPDATE idemesh.tables SET forgotten = (SELECT clock FROM idemesh.capture)")
	}
	asked := *s.item(s.A, "k", "a-k").Provider.AnsweredAt
	s.restart(s.withProvider)
	wait.For(t, "another answer", func() bool { return s.item(s.A, "k", "a-k").Provider.AnsweredAt.After(asked) })
	s.rest()
	s.expect(want)
}

func TestATrialsMarkAndADismissalOutlastTheirItemsSlow(t *testing.T) {
	s := start(t, meshtest.Options{Configure: func(c *config.Config) { c.Compensation.Observe = true }})
	s.race("trial")
	s.expect(endings{"trial": "a: a-trial held proven; a: run settled"})
	s.restart(func(c *config.Config) { c.Compensation.Observe = false })
	s.CutFeeds()
	s.payTwice("dismissed")
	s.set("b-dismissed", crdt.EffectFailed)
	s.Heal()
	s.expect(endings{"dismissed": "a: a-dismissed held not_told; a: run settled"})
	s.decide(s.A, "dismissed", "a-dismissed", compensation.Dismiss)
	s.set("b-dismissed", crdt.EffectSucceeded)
	wait.For(t, "the dismissed key to be settled again", func() bool {
		return pgtest.Value[bool](s.A.DB, `SELECT settled_at > state_since FROM idemesh.inquiries JOIN idemesh.compensations USING (key_parts)
			WHERE effect ->> 'id' = 'a-dismissed'`)
	})

	s.A.DB.Exec(pgtest.Owner, "DELETE FROM idemesh.compensations WHERE effect IS NOT NULL; UPDATE idemesh.inquiries SET due = now()")
	s.expect(endings{"trial": "a: a-trial held proven; a: run settled", "dismissed": "a: a-dismissed held proven; a: run settled"})
	equal(t, "sent", s.sent("trial", "dismissed"), "")
}
