package requests

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/ledgertest"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// stopCapture leaves region A's table ahead of its ledger. The middleware can do without the whole agent.
func (w *world) stopCapture(t *testing.T) (resume func()) {
	if w.door == gateway {
		return ledgertest.Stall(t, w.A.DB)
	}
	w.A.Stop()
	return w.A.Start
}

func TestReplayOfAResultThatCaptureLacksHoldsTheItem(t *testing.T) {
	throughBoth(t, meshtest.Options{Regions: 2, Mapping: keytable.Mapping{Effect: "response.id"}}, func(t *testing.T, w *world) {
		w.Cut()
		letGo := w.app.Hold(t, "claim captured", requesttest.Charge)
		slow := request{Key: "claim captured"}.Begin(t.Context(), w.A)
		wait.Equal(t, "entries", 1, func() int { return pgtest.Value[int](w.A.DB, "SELECT count(*) FROM idemesh.ledger") })
		resume := w.stopCapture(t)
		letGo()
		<-slow
		for _, key := range []string{"none captured", "not replayed"} {
			request{Key: key}.Expect(t, w.A, "201")
		}
		owed := map[string]string{"claim captured": "held loser_answered", "none captured": "held loser_answered", "not replayed": "queued plain"}
		for key := range owed {
			request{Key: key}.Expect(t, w.B, "201")
			if key != "not replayed" {
				request{Key: key}.Expect(t, w.A, "201 replayed")
			}
		}
		w.Heal()
		resume()
		w.Converge()
		for key, want := range owed {
			awaitItems(t, w.A, key, "duplicate "+want)
		}
	})
}

func TestUnknownOutcomesAreAnsweredAndKeptWithoutAnAgent(t *testing.T) {
	t.Parallel()
	w := start(t, middleware, meshtest.Options{})
	w.A.Stop()
	for _, key := range []string{"unknown", "deleted"} {
		w.app.On(key, func(_ http.ResponseWriter, r *http.Request, _ int) { idempotency.MarkInDoubt(r.Context()) })
		request{Key: key}.Expect(t, w.A, "500 in-doubt")
		request{Key: key}.Expect(t, w.A, "500 in-doubt")
	}
	w.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'deleted'")
	for key, late := range map[string]script{"completed": requesttest.Charge, "not run": requesttest.Answering(http.StatusUnauthorized)} {
		letGo := w.app.Hold(t, key, late)
		first := request{Key: key}.Begin(t.Context(), w.A)
		w.app.AwaitRuns(t, key, 1)
		stall(w.A, key)
		request{Key: key}.Expect(t, w.A, "500 in-doubt")
		letGo()
		<-first
	}
	request{Key: "not run"}.Expect(t, w.A, "201") // Its key is free, and its next run is in no doubt.
	w.doors[w.A].service.Close()                  // Nothing may depend on the process any more.

	w.A.Start()
	wait.Equal(t, "requests", 0, func() int { return pgtest.Value[int](w.A.DB, "SELECT count(*) FROM idemesh.requests") })
	for key, want := range map[string]string{
		"unknown": "in_doubt held no_answer", "deleted": "in_doubt held no_answer", "not run": "in_doubt held lease_expired",
	} {
		equal(t, "the items of "+key, items(w.A, key), want)
	}
	// It has an item only if capture read the doubt and the result in different batches.
	equal(t, "the open items of completed", strings.TrimSuffix(items(w.A, "completed"), "in_doubt dismissed withdrawn"), "")
	equal(t, "late writes", pgtest.Value[string](w.A.DB, `SELECT string_agg(DISTINCT concat(key ->> 'key', ': ', operation), ', ')
		FROM idemesh.evidence JOIN idemesh.compensations c ON c.id = compensation_id`), "not run: delete")
}

func TestCacheIsNotUsedWhileCaptureHasStopped(t *testing.T) {
	t.Parallel()
	_, path := startRedis(t)
	w := start(t, middleware, meshtest.Options{Configure: func(c *config.Config) { c.Cache.Redis, c.Cache.TTL = "redis://"+path.Addr(), time.Hour }})
	deleted, edited := w.cache(t, "deleted"), w.cache(t, "edited")
	w.A.Stop()
	w.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'deleted'; UPDATE idempotency_keys SET status_code = 200")
	deleted.Await(t, w.A, "201")
	w.A.Start()
	w.cache(t, "afterwards")
	edited.Expect(t, w.A, "200 replayed")
}
