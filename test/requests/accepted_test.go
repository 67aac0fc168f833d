package requests

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// finishRun gives a final answer in r, and reports whether it was refused as ambiguous.
func (w *world) finishRun(t *testing.T, r *meshtest.Region, key, ranIn string, status int, id string) (ambiguous bool) {
	t.Helper()
	body := fmt.Sprintf(`{"id": %q}`, id)
	if w.door == middleware {
		err := w.doors[r].routes["pay"].FinishRun(t.Context(), ranIn, "acme", key, idempotency.Response{Status: status, Body: []byte(body)})
		if errors.Is(err, idempotency.ErrAmbiguous) {
			return true
		}
		must(t, err)
		return false
	}
	call, err := http.NewRequest(http.MethodPost, r.AgentURL()+"/v1/keys/finish", strings.NewReader(
		fmt.Sprintf(`{"tenant": "acme", "scope": "pay", "key": %q, "region": %q, "status": %d, "json": %s}`, key, ranIn, status, body)))
	must(t, err)
	call.Header.Set("Authorization", "Bearer "+r.Config.AdminToken)
	a, err := requesttest.Send(call)
	must(t, err)
	if a.Summary() == "409 ambiguous-answer" {
		return true
	}
	equal(t, "the answer to a final answer", a.Summary(), "204")
	return false
}

func TestRacedAcceptedRequestsAreJudgedByTheirFinalAnswers(t *testing.T) {
	options := meshtest.Options{Regions: 2, Mapping: keytable.Mapping{Effect: "response.id"}}
	throughBoth(t, options, func(t *testing.T, w *world) {
		keys := []string{"paid", "declined", "renamed"}
		w.Cut()
		for _, key := range keys {
			w.app.On(key, func(w http.ResponseWriter, _ *http.Request, run int) {
				w.Header().Set("Content-Type", "application/json")
				w.WriteHeader(http.StatusAccepted)
				_, _ = fmt.Fprintf(w, `{"id": "pay_%d"}`, run)
			})
			for _, r := range w.Regions {
				equal(t, "the first answer", request{Key: key}.To(t, r).Status, http.StatusAccepted)
			}
		}
		w.Heal()
		w.awaitInSync(t)
		owed := func(key string) func() string {
			return func() string {
				return strings.Join(pgtest.Column[string](w.A.DB, `SELECT concat_ws(' ', state, reason, loser->'row'->'response'->>'id')
					FROM idemesh.compensations WHERE key->>'key' = $1`, key), "; ")
			}
		}
		for _, key := range keys {
			wait.Equal(t, key+" while both are only accepted", "held provisional pay_1", owed(key))
		}

		equal(t, "an answer that names neither is refused", w.finishRun(t, w.A, "renamed", "", 201, "ch_1"), true)
		// Each answer reaches the region that did not run it.
		w.finishRun(t, w.B, "paid", "", 201, "pay_1")
		w.finishRun(t, w.A, "paid", "", 201, "pay_2")
		w.finishRun(t, w.B, "declined", "", 201, "pay_1")
		w.finishRun(t, w.A, "declined", "", 402, "pay_2")
		w.finishRun(t, w.B, "renamed", "a", 201, "ch_1")
		w.finishRun(t, w.A, "renamed", "b", 201, "ch_2")
		wait.Equal(t, "two payments", "queued plain pay_1", owed("paid"))
		wait.Equal(t, "the only payment", "held error_status pay_1", owed("declined"))
		wait.Equal(t, "two payments under new names", "queued plain ch_1", owed("renamed"))
		w.Converge()
		contains(t, request{Key: "renamed"}.To(t, w.B).Body, "ch_2")
		equal(t, "items in b", pgtest.Value[int](w.B.DB, "SELECT count(*) FROM idemesh.compensations"), 0)
	})
}

func TestTheFinalAnswerOfARunInDoubtDoesNotReplaceAnother202(t *testing.T) {
	options := meshtest.Options{Regions: 2, Mapping: keytable.Mapping{Effect: "response.id"}, Configure: func(c *config.Config) { c.Lease = time.Second }}
	throughBoth(t, options, func(t *testing.T, w *world) {
		q := request{Key: "payout"}
		w.app.On(q.Key, func(w http.ResponseWriter, _ *http.Request, run int) {
			if run == 1 { // It has reached the provider as pay_1.
				panic(http.ErrAbortHandler)
			}
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(http.StatusAccepted)
			_, _ = fmt.Fprint(w, `{"id": "pay_2"}`)
		})
		w.Cut()
		<-q.Begin(t.Context(), w.A)
		equal(t, "the retry", q.To(t, w.B).Status, http.StatusAccepted)
		w.Heal()
		w.awaitInSync(t)
		// The first run's row gives way only once its lease is over.
		wait.Equal(t, "the row in a", "completed", func() string { return state(w.A, q.Key) })

		equal(t, "the first payment's answer is refused", w.finishRun(t, w.B, q.Key, "", 402, "pay_1"), true)
		equal(t, "the second payment's answer is refused", w.finishRun(t, w.B, q.Key, "", 201, "pay_2"), false)
		equal(t, "the replay", q.To(t, w.B).Status, http.StatusCreated)
	})
}
