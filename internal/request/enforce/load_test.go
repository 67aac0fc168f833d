package enforce_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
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

func TestAnswerIsStoredWhileNewRequestsHaveEveryConnection(t *testing.T) {
	t.Parallel()
	w := start(t, gateway, nil)
	letGo := w.app.Hold(t, "running", requesttest.Charge)
	first := request{Key: "running"}.Begin(t.Context(), w.A)
	w.app.AwaitRuns(t, "running", 1)
	w.A.DB.Exec(pgtest.Owner, `CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			SET LOCAL lock_timeout = 0;
			PERFORM pg_advisory_xact_lock_shared(1);
			RETURN NULL;
		END $$;
		CREATE TRIGGER linger BEFORE INSERT ON idempotency_keys EXECUTE FUNCTION linger()`)
	blocker := w.A.DB.Connect(pgtest.Owner)
	defer blocker.Close(t.Context())
	_, err := blocker.Exec(t.Context(), "SELECT pg_advisory_lock(1)")
	must(t, err)
	sent := 0
	wait.For(t, "claims to take a whole pool", func() bool {
		sent++
		w.begin(t, fmt.Sprint("new", sent), 1)
		return pgtest.Value[int](w.A.DB, "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'") >= 8
	})
	letGo()
	equal(t, "the answer", (<-first).Summary(), "201")
	equal(t, "its row", w.state("running"), "completed")
}

// tight leaves one tenant room for 17 requests, and for three large answers.
func tight(c *config.Config) {
	c.Requests.MaxBody, c.Requests.MaxResponse, c.Requests.MaxMemory = 16<<10, 16<<10, 1<<20
}

func TestTenantPastItsShareIsRefusedWhileOthersAreServed(t *testing.T) {
	throughBoth(t, tight, func(t *testing.T, w *world) {
		large := func(w http.ResponseWriter, _ *http.Request, _ int) { _, _ = w.Write(make([]byte, 12<<10)) }
		var running []<-chan answer
		var gates []func()
		for i := range 17 {
			q := request{Key: fmt.Sprint("k", i)}
			gates, running = append(gates, w.app.Hold(t, q.Key, large)), append(running, q.Begin(t.Context(), w.A))
			w.app.AwaitRuns(t, q.Key, 1)
		}
		equal(t, "Retry-After", request{Key: "excess"}.Expect(t, w.A, "503 overloaded").Header.Get("Retry-After"), "1")
		equal(t, "its runs and its row", fmt.Sprint(w.app.Count("excess"), w.state("excess")), "0")
		equal(t, "refusals", w.metric(t, `idempotency_refused_total{limit="max_memory"}`), 1)
		contains(t, w.A.Log(), "refusing requests", "tenant=acme")
		request{Key: "other", Header: http.Header{requesttest.TenantHeader: {"other"}}}.Expect(t, w.A, "201")

		for _, letGo := range gates {
			letGo()
		}
		for _, a := range running {
			equal(t, "a large answer's length", len((<-a).Body), 12<<10)
		}
		wait.Equal(t, "bytes held", 0, func() float64 { return w.metric(t, "idempotency_held_bytes") })
		request{Key: "k0"}.Expect(t, w.A, "200 replayed")
		request{Key: "excess"}.Expect(t, w.A, "201")
	})
}

// upload begins a request whose body lacks its last byte for good.
func (w *world) upload(t *testing.T, q request, size int) <-chan answer {
	rest, never := io.Pipe()
	t.Cleanup(func() { _ = never.Close() })
	built, done := q.Build(t.Context(), w.A), make(chan answer, 1)
	built.Body, built.ContentLength = io.NopCloser(io.MultiReader(strings.NewReader(strings.Repeat(" ", size-1)), rest)), int64(size)
	go func() {
		a, _ := requesttest.Send(built)
		done <- a
	}()
	return done
}

func TestStalledUploadCountsAsMemoryUntilItsClientLeaves(t *testing.T) {
	throughBoth(t, nil, func(t *testing.T, w *world) {
		t.Run("stalled", func(t *testing.T) {
			w.upload(t, request{Key: "k"}, 1<<20)
			wait.For(t, "the body to be counted", func() bool { return w.metric(t, "idempotency_held_bytes") > 1<<20 })
		})
		wait.Equal(t, "bytes held", 0, func() float64 { return w.metric(t, "idempotency_held_bytes") })
	})
}

func TestStalledUploadIsRefusedAtItsDeadline(t *testing.T) {
	throughBoth(t, func(c *config.Config) { c.Requests.BodyTimeout = 50 * time.Millisecond }, func(t *testing.T, w *world) {
		for _, q := range []request{{Key: "k"}, {Path: "/json/"}} {
			equal(t, "the answer", (<-w.upload(t, q, 10_000)).Summary(), "503 body-timeout")
		}
		equal(t, "runs", w.app.Count("k")+w.app.Count(""), 0)
		equal(t, "refusals", w.metric(t, `idempotency_refused_total{limit="body_timeout"}`), 2)
	})
}
