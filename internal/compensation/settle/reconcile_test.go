package settle_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation/settle"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// ripen waits until a reconciliation covers all that has been charged so far.
func (s *scene) ripen() {
	ripe := time.Now().Add(settleAfter + time.Second)
	wait.For(s.t, "settle_after to pass", func() bool { return time.Now().After(ripe) })
}

func (s *scene) reconcile(r region, since string) (done settle.Progress) {
	s.t.Helper()
	must(s.t, json.Unmarshal([]byte(r.Command("reconcile", "--since", since, "--json")), &done))
	return done
}

func TestTheAgentFindsChargesThatNoRowExplainsSlow(t *testing.T) {
	s := start(t, meshtest.Options{Configure: func(c *config.Config) { c.Compensation.Provider.ReconcileEvery = time.Second }})
	s.charge("lost", "x-lost", time.Now())
	s.pay(s.B, "lost")
	s.crash(s.A, "own-race")
	s.charge("own-race", "x-own-race", time.Now())
	complete(s.A, "own-race", "a-own-race")
	s.charge("no-row", "x-no-row", time.Now())
	s.pay(s.A, "once")
	s.pay(s.A, "reused")
	remove(s.A, "reused")
	s.CatchUp()
	s.pay(s.B, "reused")

	// More uses than an entry holds, with a provider whose clock is ahead.
	for i := range 36 {
		remove(s.A, "often")
		claim(s.A, "often")
		s.charge("often", fmt.Sprint("use", i), time.Now().Add(settleAfter/4))
		complete(s.A, "often", fmt.Sprint("use", i))
	}
	s.charge("last", "x-last", time.Now().Add(settleAfter/2))
	want := endings{
		"lost": "b: x-lost done proven", "own-race": "a: x-own-race held order_unknown", "no-row": "a: x-no-row held not_told", "last": "a: x-last held not_told",
		"once": "", "reused": "", "often": "",
	}
	s.expect(want)
	s.rest()
	s.expect(want)
	equal(t, "questions about a key that is in order", len(s.about("once", forKey)), 0)
}

func TestReconcileResumesAndSkipsWhatWasPurgedSlow(t *testing.T) {
	s := start(t, meshtest.Options{Configure: func(c *config.Config) { c.Housekeeping.Every = time.Second }})
	claim(s.A, "purged")
	s.charge("purged", "a-purged", time.Now().Add(settleAfter/4)) // The provider's clock is ahead.
	complete(s.A, "purged", "a-purged")
	update(s.A, "purged", "expires_at = now() + interval '1 s'")
	s.CatchUp()
	for _, r := range s.Regions {
		wait.Equal(t, "entries in "+r.Name, 0, func() int { return pgtest.Value[int](r.DB, "SELECT count(*) FROM idemesh.ledger") })
	}
	// Region a is to have this item, and would not look so far back by itself.
	s.charge("early", "x-early", time.Now())
	s.ripen()
	for _, key := range []string{"early", "k1", "k2", "k3"} {
		s.pay(s.B, key)
	}
	s.charge("nul\x00", "x-foreign", time.Now())
	s.ripen()

	s.on(between, "", func(w http.ResponseWriter, c call) bool { return c.Data.Cursor == "4" && text("cut short")(w, c) })
	_, stderr, err := s.B.TryCommand("reconcile", "--since", "10m")
	equal(t, "the command fails", err != nil, true)
	contains(t, "its error", stderr, "must answer", "run the command again")
	s.on(between, "", nil)
	s.ripen()
	asked := len(s.about("", between))
	equal(t, "effects after the cut", s.reconcile(s.B, "10m").Effects, 3)
	equal(t, "the first cursor after the cut", s.about("", between)[asked].Data.Cursor, "4")

	done := s.reconcile(s.B, "10m")
	equal(t, "read, questioned, too old and foreign", fmt.Sprint(done.Effects, done.Questioned, done.TooOld, done.Foreign), "7 1 1 1")
	s.expect(endings{"early": "a: x-early held other_use", "purged": "", "k1": ""})

	page := fmt.Sprintf(`[{"id": "b-k1", "state": "succeeded", "created": %q, "key": {"tenant_id": "shop", "scope": "pay", "key": "k1"}}]`, time.Now().Format(time.RFC3339))
	for name, effects := range map[string]string{"empty pages": "[]", "one page again and again": page} {
		for _, next := range []func(string) string{
			func(cursor string) string { return map[string]string{"": "0", "0": "1", "1": "2", "2": "1"}[cursor] },
			func(cursor string) string { return cursor + "+" },
		} {
			s.on(between, "", func(w http.ResponseWriter, c call) bool {
				return text(fmt.Sprintf(`{"effects": %s, "next": %q}`, effects, next(c.Data.Cursor)))(w, c)
			})
			_, stderr, _ := s.B.TryCommand("reconcile", "--since", "10m")
			contains(t, "the error after "+name, stderr, "pages do not end")
		}
	}
	s.on(between, "", text(`{"effects": `+strings.Replace(page, `"scope": "pay", `, "", 1)+"}"))
	_, stderr, _ = s.B.TryCommand("reconcile", "--since", "10m")
	contains(t, "the error for half a key", stderr, `without "scope" in its key`)
	equal(t, "questions about keys that are in order", len(slices.Concat(s.about("k1", forKey), s.about("purged", forKey))), 0)
}
