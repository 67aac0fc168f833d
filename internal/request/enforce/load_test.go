package enforce_test

import (
	"fmt"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
)

// begin sends n requests at once, with the keys prefix0, prefix1 and so on.
func (w *world) begin(t *testing.T, prefix string, n int) []<-chan answer {
	answers := make([]<-chan answer, n)
	for i := range answers {
		answers[i] = request{Key: fmt.Sprint(prefix, i)}.Begin(t.Context(), w.A)
	}
	return answers
}

func TestRequestsWaitForTheConnectionsThatAFullServerHasGiven(t *testing.T) {
	throughBoth(t, nil, func(t *testing.T, w *world) {
		request{Key: "first"}.Expect(t, w.A, "201")
		open := pgtest.Value[int](w.A.DB, "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND usename = 'agent' AND backend_type = 'client backend'")
		w.A.DB.Exec(pgtest.Superuser, fmt.Sprintf("ALTER DATABASE %s CONNECTION LIMIT %d", w.A.DB.Name, open))
		for _, a := range w.begin(t, "k", 100) {
			equal(t, "the answer", (<-a).Summary(), "201")
		}
	})
}

func TestRunOfThisProcessOutlastsItsLease(t *testing.T) {
	throughBoth(t, nil, func(t *testing.T, w *world) {
		for _, q := range []request{{Key: "held"}, {Key: "rerun", Path: "/rerun/"}} {
			letGo := w.app.Hold(t, q.Key, requesttest.Charge)
			first := q.Begin(t.Context(), w.A)
			w.app.AwaitRuns(t, q.Key, 1)
			w.A.DB.Exec(pgtest.Owner, `UPDATE idempotency_keys SET if_lost = regexp_replace(if_lost, '[0-9]+$', '1') WHERE key = $1`, q.Key)
			q.Expect(t, w.A, "409 in-flight")
			letGo()
			equal(t, "the first answer", (<-first).Summary(), "201")
			equal(t, "runs", w.app.Count(q.Key), 1)
		}
	})
}
