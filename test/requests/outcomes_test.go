package requests

import (
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestStalledOwnerThatCompletesAfterAReleaseLeavesEvidence(t *testing.T) {
	throughBoth(t, meshtest.Options{}, func(t *testing.T, w *world) {
		q := request{Key: "too-late"}
		letGo := w.app.Hold(t, q.Key, requesttest.Answering(200))
		first := q.Begin(t.Context(), w.A)
		w.app.AwaitRuns(t, q.Key, 1)
		stall(w.A, q.Key)
		q.Expect(t, w.A, "500 in-doubt")
		w.A.Command("keys", "release", "acme", "pay", q.Key)
		q.Expect(t, w.A, "201")
		letGo()
		<-first
		q.Expect(t, w.A, "201 replayed")
		wait.Equal(t, "the evidence", "200", func() string {
			return strings.Join(pgtest.Column[string](w.A.DB, `SELECT e."row"->>'status_code' FROM idemesh.evidence e
				JOIN idemesh.compensations c ON c.id = e.compensation_id WHERE c.Key->>'key' = $1 AND c.state = 'held'`, q.Key), ",")
		})
	})
}

func TestCrashIsInDoubtWithoutAnyRetry(t *testing.T) {
	options := meshtest.Options{Processes: true, Configure: func(c *config.Config) { c.Lease = time.Second }}
	throughBoth(t, options, func(t *testing.T, w *world) {
		kill, restart := w.A.Kill, w.A.Start
		if w.door == middleware {
			kill, restart = w.spawn(t), func() { w.spawn(t) }
		}
		q := request{Key: "crash"}
		w.app.Hold(t, q.Key, requesttest.Charge)
		first := q.Begin(t.Context(), w.A)
		w.app.AwaitRuns(t, q.Key, 1)
		kill()
		equal(t, "the first status", (<-first).Status, 0)
		restart()
		wait.Equal(t, "items", "in_doubt held lease_expired", func() string { return items(w.A, q.Key) })
		q.Expect(t, w.A, "500 in-doubt")
		equal(t, "runs", w.app.Count(q.Key), 1)
	})
}

func TestNothingRunsWhilePostgresIsDownAndNoOutcomeIsLost(t *testing.T) {
	throughBoth(t, meshtest.Options{Dedicated: true}, func(t *testing.T, w *world) {
		letGo := w.app.Hold(t, "before", requesttest.Charge)
		first := request{Key: "before"}.Begin(t.Context(), w.A)
		w.app.AwaitRuns(t, "before", 1)
		server := w.A.Region.DB.Server
		must(t, server.Stop(t.Context()))
		equal(t, "Retry-After", request{Key: "during"}.Expect(t, w.A, "503 database-unavailable").Header.Get("Retry-After"), "1")
		equal(t, "runs without a row", w.app.Count("during"), 0)
		letGo()
		equal(t, "the answer that could not be stored", (<-first).Summary(), "201")

		must(t, server.Restart(t.Context()))
		request{Key: "before"}.Await(t, w.A, "201 replayed")
		request{Key: "during"}.Await(t, w.A, "201")
	})
}
