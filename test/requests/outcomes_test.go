package requests

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestOutcomes(t *testing.T) {
	throughBoth(t, meshtest.Options{}, func(t *testing.T, w *world) {
		outer := t
		t.Run("100 first requests at once make one run", func(t *testing.T) {
			var answers []<-chan answer
			for range 100 {
				answers = append(answers, request{key: "crowd"}.begin(t.Context(), w.A))
			}
			seen := map[string]int{}
			for _, a := range answers {
				seen[(<-a).summary()]++
			}
			equal(t, "first answers", seen["201"], 1)
			equal(t, fmt.Sprint("the others of ", seen), seen["201 replayed"]+seen["409 in-flight"], 99)
			equal(t, "runs", w.app.count("crowd"), 1)
		})
		t.Run("the handler and the save go on when the client leaves", func(t *testing.T) {
			letGo := w.app.hold(t, "left", func(w http.ResponseWriter, r *http.Request, run int) {
				if r.Context().Err() == nil {
					charge(w, r, run)
				}
			})
			ctx, leave := context.WithCancel(t.Context())
			first := request{key: "left"}.begin(ctx, w.A)
			w.app.awaitRuns(t, "left", 1)
			leave()
			<-first
			_, err := strconv.Atoi(request{key: "left"}.expect(t, w.A, "409 in-flight").header.Get("Retry-After"))
			must(t, err)
			contains(t, statusOf("left").expect(t, w.A, "200").body, `"state":"pending"`)
			letGo()
			request{key: "left"}.await(t, w.A, "201 replayed")
			equal(t, "runs", w.app.count("left"), 1)
		})
		t.Run("401, 403, 408 and 429 release the key, or what the route lists", func(t *testing.T) {
			for status, path := range map[int]string{401: "", 403: "", 408: "", 429: "", 503: "/strict/"} {
				q := request{key: fmt.Sprint("release-", status), path: path}
				w.app.hold(t, q.key, answering(status))()
				q.expect(t, w.A, fmt.Sprint(status))
				q.expect(t, w.A, "201")
				equal(t, "items", items(w.A, q.key), "")
			}
		})
		t.Run("a refused connection releases the key", func(t *testing.T) {
			q := request{key: "refused"}
			if w.door == gateway {
				w.upstream.Close()
				q.expect(t, w.A, "502 upstream-unreachable")
				w.upstream = serve(outer, w.upstream.Listener.Addr().String(), w.app)
			} else {
				w.app.hold(t, q.key, func(w http.ResponseWriter, r *http.Request, _ int) {
					idempotency.MarkNotRun(r.Context())
					w.WriteHeader(http.StatusBadGateway)
				})()
				q.expect(t, w.A, "502")
			}
			q.expect(t, w.A, "201")
		})
		t.Run("a final failure is stored as failed and replayed", func(t *testing.T) {
			for _, status := range []int{402, 500} {
				q := request{key: fmt.Sprint("failed-", status)}
				w.app.on(q.key, answering(status))
				q.expect(t, w.A, fmt.Sprint(status))
				equal(t, "the replay", q.expect(t, w.A, fmt.Sprint(status, " replayed")).body, "run 1\n")
				equal(t, "the state", state(w.A, q.key), "failed")
			}
		})
		t.Run("a hang is in doubt", func(t *testing.T) {
			q := request{key: "hang", path: "/hasty/"}
			w.app.on(q.key, func(_ http.ResponseWriter, r *http.Request, _ int) { <-r.Context().Done() })
			q.expect(t, w.A, map[door]string{gateway: "504 upstream-timeout", middleware: "500 in-doubt"}[w.door])
			q.expect(t, w.A, "500 in-doubt")
			equal(t, "items", items(w.A, q.key), "in_doubt held timeout")
			equal(t, "whether it ran again", w.app.count(q.key) > 1, false)
		})
		t.Run("a closed connection, a cut answer or a panic is in doubt", func(t *testing.T) {
			for key, act := range map[string]script{
				"closed": func(http.ResponseWriter, *http.Request, int) { panic(http.ErrAbortHandler) },
				"panic":  func(http.ResponseWriter, *http.Request, int) { panic("oops") },
				"cut": func(w http.ResponseWriter, _ *http.Request, _ int) {
					w.Header().Set("Content-Length", "100")
					_, _ = io.WriteString(w, "half")
				},
			} {
				w.app.on(key, act)
				request{key: "warm-" + key}.expect(t, w.A, "201") // Leaves a connection to reuse.
				if first, err := (request{key: key}).try(t.Context(), w.A); err == nil {
					equal(t, "the first answer", first.summary(), "502 upstream-unanswered")
				}
				request{key: key}.expect(t, w.A, "500 in-doubt")
				contains(t, statusOf(key).expect(t, w.A, "200").body, `"state":"in_doubt"`)
				contains(t, items(w.A, key), "in_doubt held")
				equal(t, "runs", w.app.count(key), 1)
			}
		})
		t.Run("a route that opts in runs again after an unknown outcome", func(t *testing.T) {
			q := request{key: "again", path: "/rerun/"}
			w.app.hold(t, q.key, func(http.ResponseWriter, *http.Request, int) { panic(http.ErrAbortHandler) })()
			<-q.begin(t.Context(), w.A)
			q.expect(t, w.A, "201")
			equal(t, "items", items(w.A, q.key), "")
		})
		t.Run("a stalled owner cannot release or overwrite its successor", func(t *testing.T) {
			for _, late := range []int{200, 401, 500} {
				q := request{key: fmt.Sprint("stalled-", late), path: "/rerun/"}
				gates := []chan struct{}{make(chan struct{}), make(chan struct{})}
				w.app.on(q.key, func(w http.ResponseWriter, r *http.Request, run int) {
					select {
					case <-gates[run-1]:
					case <-t.Context().Done():
					}
					answering([]int{late, 201}[run-1])(w, r, run)
				})
				old := q.begin(t.Context(), w.A)
				w.app.awaitRuns(t, q.key, 1)
				stall(w.A, q.key)
				successor := q.begin(t.Context(), w.A)
				w.app.awaitRuns(t, q.key, 2)
				close(gates[0])
				equal(t, "the old owner's status", (<-old).status, late)
				q.expect(t, w.A, "409 in-flight")
				close(gates[1])
				<-successor
				equal(t, "the replay", q.expect(t, w.A, "201 replayed").body, "run 2\n")
			}
		})
		t.Run("a stalled owner that completes after all withdraws the doubt", func(t *testing.T) {
			q := request{key: "late"}
			letGo := w.app.hold(t, q.key, charge)
			first := q.begin(t.Context(), w.A)
			w.app.awaitRuns(t, q.key, 1)
			stall(w.A, q.key)
			q.expect(t, w.A, "500 in-doubt")
			equal(t, "items", items(w.A, q.key), "in_doubt held lease_expired")
			letGo()
			<-first
			q.expect(t, w.A, "201 replayed")
			equal(t, "items", items(w.A, q.key), "in_doubt dismissed withdrawn")
		})
		t.Run("a stalled owner that completes after a release leaves evidence", func(t *testing.T) {
			q := request{key: "too-late"}
			letGo := w.app.hold(t, q.key, answering(200))
			first := q.begin(t.Context(), w.A)
			w.app.awaitRuns(t, q.key, 1)
			stall(w.A, q.key)
			q.expect(t, w.A, "500 in-doubt")
			w.A.Command("keys", "release", "acme", "pay", q.key)
			q.expect(t, w.A, "201")
			letGo()
			<-first
			q.expect(t, w.A, "201 replayed")
			equal(t, "the evidence", pgtest.Value[string](w.A.DB, `SELECT e."row"->>'status_code' FROM idemesh.evidence e
				JOIN idemesh.compensations c ON c.id = e.compensation_id WHERE c.key->>'key' = $1 AND c.state = 'held'`, q.key), "200")
		})
		t.Run("a row that is purged between a failed claim and its read is claimed again", func(t *testing.T) {
			// The first claim finds a row in its way, which is gone when the claim ends.
			w.A.DB.Exec(pgtest.Owner, `CREATE SEQUENCE claims;
				CREATE FUNCTION interfere() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
					IF TG_WHEN = 'AFTER' THEN
						DELETE FROM idempotency_keys WHERE request_hash = 'doomed';
					ELSIF nextval('claims') = 1 THEN
						INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('acme', 'pay', 'purged', 'doomed');
					END IF;
					RETURN NULL;
				END $$;
				CREATE TRIGGER plant BEFORE INSERT ON idempotency_keys WHEN (pg_trigger_depth() = 0) EXECUTE FUNCTION interfere();
				CREATE TRIGGER purge AFTER INSERT ON idempotency_keys WHEN (pg_trigger_depth() = 0) EXECUTE FUNCTION interfere()`)
			before := w.metric(t, w.A, "idempotency_db_violations_total")
			request{key: "purged"}.expect(t, w.A, "201")
			equal(t, "failed claims", w.metric(t, w.A, "idempotency_db_violations_total")-before, 1)
			request{key: "purged"}.expect(t, w.A, "201 replayed")
		})
	})
}

func TestDuplicateWaitsForTheFirstAnswer(t *testing.T) {
	throughBoth(t, meshtest.Options{Configure: func(c *config.Config) { c.Requests.Wait = time.Minute }}, func(t *testing.T, w *world) {
		letGo := w.app.hold(t, "k", charge)
		first := request{key: "k"}.begin(t.Context(), w.A)
		w.app.awaitRuns(t, "k", 1)
		since := pgtest.Value[time.Time](w.A.DB, "SELECT now()")
		duplicate := request{key: "k"}.begin(t.Context(), w.A)
		wait.For(t, "the duplicate to look at the row", func() bool {
			return pgtest.Value[bool](w.A.DB, `SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database()
				AND query LIKE '%FROM idemesh.peers WHERE region = t.%' AND query_start > $1 AND pid <> pg_backend_pid()`, since)
		})
		letGo()
		equal(t, "the answers", (<-first).summary()+", "+(<-duplicate).summary(), "201, 201 replayed")
	})
}

func TestHandlerThatOutlastsTheLeaseRenewsIt(t *testing.T) {
	const lease = 4 * time.Second
	throughBoth(t, meshtest.Options{Configure: func(c *config.Config) { c.Lease = lease }}, func(t *testing.T, w *world) {
		q := request{key: "slow", path: "/rerun/"}
		letGo := w.app.hold(t, q.key, charge)
		first := q.begin(t.Context(), w.A)
		wait.For(t, "a renewal past the first lease", func() bool {
			return pgtest.Value[bool](w.A.DB, "SELECT count(*) = 1 FROM idempotency_keys WHERE idemesh_edit > idemesh_born + $1", lease.Microseconds())
		})
		q.expect(t, w.A, "409 in-flight")
		letGo()
		equal(t, "the first answer", (<-first).summary(), "201")
		equal(t, "runs", w.app.count(q.key), 1)
	})
}

func TestCrashIsInDoubtWithoutAnyRetry(t *testing.T) {
	options := meshtest.Options{Processes: true, Configure: func(c *config.Config) { c.Lease = time.Second }}
	throughBoth(t, options, func(t *testing.T, w *world) {
		kill, restart := w.A.Kill, w.A.Start
		if w.door == middleware {
			kill, restart = w.spawn(t), func() { w.spawn(t) }
		}
		q := request{key: "crash"}
		w.app.hold(t, q.key, charge)
		first := q.begin(t.Context(), w.A)
		w.app.awaitRuns(t, q.key, 1)
		kill()
		equal(t, "the first status", (<-first).status, 0)
		restart()
		wait.Equal(t, "items", "in_doubt held lease_expired", func() string { return items(w.A, q.key) })
		q.expect(t, w.A, "500 in-doubt")
		equal(t, "runs", w.app.count(q.key), 1)
	})
}

func TestNothingRunsWhilePostgresIsDownAndNoOutcomeIsLost(t *testing.T) {
	throughBoth(t, meshtest.Options{Dedicated: true}, func(t *testing.T, w *world) {
		letGo := w.app.hold(t, "before", charge)
		first := request{key: "before"}.begin(t.Context(), w.A)
		w.app.awaitRuns(t, "before", 1)
		server := w.A.Region.DB.Server
		must(t, server.Stop(t.Context()))
		equal(t, "Retry-After", request{key: "during"}.expect(t, w.A, "503 database-unavailable").header.Get("Retry-After"), "1")
		equal(t, "runs without a row", w.app.count("during"), 0)
		letGo()
		equal(t, "the answer that could not be stored", (<-first).summary(), "201")

		must(t, server.Restart(t.Context()))
		request{key: "before"}.await(t, w.A, "201 replayed")
		request{key: "during"}.await(t, w.A, "201")
	})
}
