package requests

import (
	"net/http"
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestWhatTheClientWasToldBearsOnTheVerdict(t *testing.T) {
	w := start(t, gateway, meshtest.Options{Regions: 3, Mapping: keytable.Mapping{Effect: "response.id"}, Configure: func(c *config.Config) {
		c.LagSLO = wait.Patience * 10 // Each region answers for itself.
		c.Compensation.DeliverHeld = []string{"effect_missing", "relocked"}
	}})
	w.awaitInSync(t)
	answers := func(key string, statuses ...int) {
		w.app.On(key, func(rw http.ResponseWriter, r *http.Request, run int) {
			if status := statuses[run-1]; status != http.StatusCreated {
				requesttest.Answering(status)(rw, r, run)
				return
			}
			requesttest.Charge(rw, r, run)
		})
	}
	answers("declined last", 201, 402)
	answers("declined first", 402, 201)
	answers("failed twice", 500, 500)
	owed := map[string]string{
		"replayed":                  "duplicate held loser_answered",
		"replayed by a third":       "duplicate held loser_answered",
		"replayed before the retry": "duplicate queued plain",
		"the winner replayed":       "duplicate queued plain",
		"declined last":             "in_doubt held declined",
		"declined first":            "",
		"failed twice":              "in_doubt held server_error",
	}

	w.Isolate(w.B)
	for key := range owed {
		request{Key: key}.To(t, w.A)
	}
	request{Key: "replayed before the retry"}.Expect(t, w.A, "201 replayed")
	time.Sleep(time.Duration(crdt.ReplayInterval) * time.Microsecond)
	for key := range owed {
		request{Key: key}.To(t, w.B)
	}
	w.C.Hear(w.A)
	request{Key: "replayed"}.Expect(t, w.A, "201 replayed")
	request{Key: "replayed by a third"}.Expect(t, w.C, "201 replayed")
	request{Key: "the winner replayed"}.Expect(t, w.B, "201 replayed")
	w.Heal()
	w.Converge()
	for key, want := range owed {
		wait.Equal(t, "the items of "+key, want, func() string { return items(w.A, key) + items(w.B, key) + items(w.C, key) })
	}
	w.A.Command("verify")
}

func TestKeyInDoubtDoesNotExpireWhileItsItemIsOpen(t *testing.T) {
	w := start(t, gateway, meshtest.Options{Regions: 2, Configure: func(c *config.Config) {
		c.Housekeeping.Every = 50 * time.Millisecond
	}})
	for _, key := range []string{"open", "decided"} {
		w.app.On(key, func(http.ResponseWriter, *http.Request, int) { panic(http.ErrAbortHandler) })
		request{Key: key}.To(t, w.A)
		wait.Equal(t, "the item", "in_doubt held no_answer", func() string { return items(w.A, key) })
	}
	w.A.Command("compensations", "dismiss", pgtest.Value[string](w.A.DB, "SELECT id FROM idemesh.compensations WHERE key ->> 'key' = 'decided'"))

	w.A.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET expires_at = now() + '30 minutes'")
	w.CatchUp()
	wait.Equal(t, "the keys that b will keep for longer", "open", func() string {
		return pgtest.Value[string](w.B.DB, "SELECT coalesce(string_agg(key, ','), '') FROM idempotency_keys WHERE expires_at > now() + '1 hour'")
	})
	request{Key: "open"}.Expect(t, w.B, "500 in-doubt")
	equal(t, "items", items(w.A, "open")+items(w.B, "open"), "in_doubt held no_answer")
}
