package enforce_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/ledgertest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestOutcomes(t *testing.T) {
	throughBoth(t, nil, func(t *testing.T, w *world) {
		outer := t
		t.Run("100 first requests at once make one run", func(t *testing.T) {
			var answers []<-chan answer
			for range 100 {
				answers = append(answers, request{Key: "crowd"}.Begin(t.Context(), w.A))
			}
			seen := map[string]int{}
			for _, a := range answers {
				seen[(<-a).Summary()]++
			}
			equal(t, "first answers", seen["201"], 1)
			equal(t, fmt.Sprint("the others of ", seen), seen["201 replayed"]+seen["409 in-flight"], 99)
			equal(t, "runs", w.app.Count("crowd"), 1)
		})
		t.Run("the handler and the save go on when the client leaves", func(t *testing.T) {
			letGo := w.app.Hold(t, "left", func(w http.ResponseWriter, r *http.Request, run int) {
				if r.Context().Err() == nil {
					requesttest.Charge(w, r, run)
				}
			})
			ctx, leave := context.WithCancel(t.Context())
			first := request{Key: "left"}.Begin(ctx, w.A)
			w.app.AwaitRuns(t, "left", 1)
			leave()
			<-first
			_, err := strconv.Atoi(request{Key: "left"}.Expect(t, w.A, "409 in-flight").Header.Get("Retry-After"))
			must(t, err)
			contains(t, requesttest.StatusOf("left").Expect(t, w.A, "200").Body, `"state":"pending"`)
			letGo()
			request{Key: "left"}.Await(t, w.A, "201 replayed")
			equal(t, "runs", w.app.Count("left"), 1)
		})
		t.Run("401, 403 and 429 release the key, or what the route lists", func(t *testing.T) {
			for status, path := range map[int]string{401: "", 403: "", 429: "", 503: "/strict/"} {
				q := request{Key: fmt.Sprint("release-", status), Path: path}
				w.app.Hold(t, q.Key, requesttest.Answering(status))()
				q.Expect(t, w.A, fmt.Sprint(status))
				q.Expect(t, w.A, "201")
				equal(t, "items", w.items(q.Key), "")
			}
		})
		t.Run("what a timeout middleware or a proxy answers is in doubt, since the handler behind it may go on", func(t *testing.T) {
			for status, reason := range map[int]string{408: "timeout", 502: "no_answer", 503: "no_answer", 504: "timeout"} {
				q := request{Key: fmt.Sprint("timed-out-", status)}
				w.app.Hold(t, q.Key, requesttest.Answering(status))()
				q.Expect(t, w.A, fmt.Sprint(status))
				q.Expect(t, w.A, "500 in-doubt")
				w.awaitItems(t, q.Key, "in_doubt held "+reason)
			}
		})
		t.Run("a redirect to another spelling of the path leads to one payment", func(t *testing.T) {
			for i, c := range []struct {
				status   int
				from, to string
			}{{307, "/pay/now/", "/pay/now"}, {308, "/pay/now?a=1", "/pay/now/?a=1"}, {307, "/pay/Now", "/pay/now"}} {
				q := request{Key: fmt.Sprint("redirected-", i), Path: c.from}
				w.app.On(q.Key, func(w http.ResponseWriter, r *http.Request, run int) {
					if r.URL.RequestURI() == c.to {
						requesttest.Charge(w, r, run)
					} else {
						http.Redirect(w, r, c.to, c.status)
					}
				})
				q.Expect(t, w.A, "201")
				q.Expect(t, w.A, "201 replayed")
				equal(t, "calls, one of them the redirect", w.app.Count(q.Key), 2)
			}
		})
		t.Run("a redirect to a receipt is the answer of a request that ran", func(t *testing.T) {
			for status, to := range map[int]string{301: "/pay/now", 302: "/pay/now/", 303: "/pay/now", 307: "/pay/receipt", 308: "/pay/now?paid"} {
				q := request{Key: fmt.Sprint("receipt-", status), Path: "/pay/now"}
				w.app.Hold(t, q.Key, func(w http.ResponseWriter, r *http.Request, _ int) { http.Redirect(w, r, to, status) })()
				for _, replayed := range []string{"", "true"} {
					response, err := requesttest.Client.Transport.RoundTrip(q.Build(t.Context(), w.A))
					must(t, err)
					must(t, response.Body.Close())
					equal(t, "the answer", fmt.Sprint(response.StatusCode, response.Header.Get("Idempotent-Replayed")), fmt.Sprint(status, replayed))
				}
			}
		})
		t.Run("a refused connection releases the key", func(t *testing.T) {
			q := request{Key: "refused"}
			if w.door == gateway {
				w.upstream.Close()
				q.Expect(t, w.A, "502 upstream-unreachable")
				w.serve(outer)
			} else {
				w.app.Hold(t, q.Key, func(w http.ResponseWriter, r *http.Request, _ int) {
					idempotency.MarkNotRun(r.Context())
					w.WriteHeader(http.StatusBadGateway)
				})()
				q.Expect(t, w.A, "502")
			}
			q.Expect(t, w.A, "201")
		})
		t.Run("a final failure is stored as failed and replayed", func(t *testing.T) {
			for _, status := range []int{402, 500} {
				q := request{Key: fmt.Sprint("failed-", status)}
				w.app.On(q.Key, requesttest.Answering(status))
				q.Expect(t, w.A, fmt.Sprint(status))
				equal(t, "the replay", q.Expect(t, w.A, fmt.Sprint(status, " replayed")).Body, "run 1\n")
				equal(t, "the state", w.state(q.Key), "failed")
			}
		})
		t.Run("a hang is in doubt", func(t *testing.T) {
			q := request{Key: "hang", Path: "/hasty/"}
			w.app.On(q.Key, func(_ http.ResponseWriter, r *http.Request, _ int) { <-r.Context().Done() })
			q.Expect(t, w.A, map[door]string{gateway: "504 upstream-timeout", middleware: "500 in-doubt"}[w.door])
			q.Expect(t, w.A, "500 in-doubt")
			w.awaitItems(t, q.Key, "in_doubt held timeout")
			equal(t, "whether it ran again", w.app.Count(q.Key) > 1, false)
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
				w.app.On(key, act)
				request{Key: "warm-" + key}.Expect(t, w.A, "201") // Leaves a connection to reuse.
				// A handler that panics behind the middleware closes the connection, as it does without.
				if first, err := (request{Key: key}).Try(t.Context(), w.A); err == nil || w.door == gateway {
					equal(t, "the first answer", first.Summary(), "502 upstream-unanswered")
				}
				request{Key: key}.Expect(t, w.A, "500 in-doubt")
				contains(t, requesttest.StatusOf(key).Expect(t, w.A, "200").Body, `"state":"in_doubt"`)
				wait.For(t, "the item", func() bool { return strings.HasPrefix(w.items(key), "in_doubt held") })
				equal(t, "runs", w.app.Count(key), 1)
			}
		})
		t.Run("a route that opts in runs again after an unknown outcome", func(t *testing.T) {
			q := request{Key: "again", Path: "/rerun/"}
			w.app.Hold(t, q.Key, func(http.ResponseWriter, *http.Request, int) { panic(http.ErrAbortHandler) })()
			<-q.Begin(t.Context(), w.A)
			q.Expect(t, w.A, "201")
			equal(t, "items", w.items(q.Key), "")
		})
		t.Run("a stalled owner cannot release or overwrite its successor", func(t *testing.T) {
			for _, late := range []int{200, 401, 500} {
				q := request{Key: fmt.Sprint("stalled-", late), Path: "/rerun/"}
				gates := []chan struct{}{make(chan struct{}), make(chan struct{})}
				w.app.On(q.Key, func(w http.ResponseWriter, r *http.Request, run int) {
					select {
					case <-gates[run-1]:
					case <-t.Context().Done():
					}
					requesttest.Answering([]int{late, 201}[run-1])(w, r, run)
				})
				old := q.Begin(t.Context(), w.A)
				w.app.AwaitRuns(t, q.Key, 1)
				w.stall(q.Key)
				successor := q.Begin(t.Context(), w.A)
				w.app.AwaitRuns(t, q.Key, 2)
				close(gates[0])
				equal(t, "the old owner's status", (<-old).Status, late)
				q.Expect(t, w.A, "409 in-flight")
				close(gates[1])
				<-successor
				equal(t, "the replay", q.Expect(t, w.A, "201 replayed").Body, "run 2\n")
			}
		})
		t.Run("a stalled owner that completes after all withdraws the doubt", func(t *testing.T) {
			q := request{Key: "late"}
			letGo := w.app.Hold(t, q.Key, requesttest.Charge)
			first := q.Begin(t.Context(), w.A)
			w.app.AwaitRuns(t, q.Key, 1)
			w.stall(q.Key)
			q.Expect(t, w.A, "500 in-doubt")
			w.awaitItems(t, q.Key, "in_doubt held lease_expired")
			letGo()
			<-first
			q.Expect(t, w.A, "201 replayed")
			w.awaitItems(t, q.Key, "in_doubt dismissed withdrawn")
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
			before := w.metric(t, "idempotency_db_violations_total")
			request{Key: "purged"}.Expect(t, w.A, "201")
			equal(t, "failed claims", w.metric(t, "idempotency_db_violations_total")-before, 1)
			request{Key: "purged"}.Expect(t, w.A, "201 replayed")
		})
	})
}

func TestHandlerThatWroteNothingIsNoSuccess(t *testing.T) {
	t.Parallel()
	w := start(t, middleware, nil)
	silent, spared := request{Key: "silent"}, request{Key: "spared"}
	w.app.On(silent.Key, func(http.ResponseWriter, *http.Request, int) {})
	silent.Expect(t, w.A, "500 in-doubt")
	silent.Expect(t, w.A, "500 in-doubt")
	w.awaitItems(t, silent.Key, "in_doubt held no_answer")
	contains(t, w.A.Log(), "wrote no answer")

	w.app.Hold(t, spared.Key, func(_ http.ResponseWriter, r *http.Request, _ int) { idempotency.MarkNotRun(r.Context()) })()
	spared.Expect(t, w.A, "500 not-run")
	spared.Expect(t, w.A, "201")
}

func TestClaimsAreDurableWhateverTheDatabaseDefaultsTo(t *testing.T) {
	t.Parallel()
	w := start(t, gateway, nil)
	w.A.DB.Exec(pgtest.Superuser, "ALTER DATABASE "+w.A.DB.Name+" SET synchronous_commit = off")
	w.A.DB.Exec(pgtest.Owner, `CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'this commit would not wait for the disk'; END $$;
		CREATE TRIGGER refuse AFTER INSERT OR UPDATE ON idempotency_keys WHEN (current_setting('synchronous_commit') = 'off') EXECUTE FUNCTION refuse()`)
	request{Key: "k"}.Expect(t, w.A, "201")
	request{Key: "k"}.Expect(t, w.A, "201 replayed")
}

func TestRequestsDoNotWaitForCapture(t *testing.T) {
	t.Parallel()
	w := start(t, gateway, nil)
	resume := ledgertest.Stall(t, w.A.DB)
	request{Key: "paid"}.Expect(t, w.A, "201")
	request{Key: "paid"}.Expect(t, w.A, "201 replayed")
	for status, retry := range map[int]string{429: "201", 408: "500 in-doubt"} {
		q := request{Key: fmt.Sprint(status)}
		w.app.Hold(t, q.Key, requesttest.Answering(status))()
		q.Expect(t, w.A, q.Key)
		q.Expect(t, w.A, retry)
	}
	contains(t, requesttest.StatusOf("paid").Expect(t, w.A, "200").Body, `"state":"completed"`, `"region":"a"`)
	resume()
	w.awaitItems(t, "408", "in_doubt held timeout")
}

func TestOneOfRacingFinalAnswersIsTaken(t *testing.T) {
	t.Parallel()
	w := start(t, gateway, nil)
	service, err := idempotency.Open(t.Context(), idempotency.Options{ConfigFile: w.A.ConfigFile(), Logger: w.A.Logger})
	must(t, err)
	t.Cleanup(service.Close)
	route, err := service.Route(idempotency.RouteOptions{Scope: "pay"})
	must(t, err)
	for _, key := range []string{"k1", "k2", "k3"} {
		w.app.On(key, requesttest.Answering(http.StatusAccepted))
		request{Key: key}.Expect(t, w.A, "202")
		errs := make([]error, 8)
		var finishes sync.WaitGroup
		for i := range errs {
			finishes.Go(func() {
				errs[i] = route.Finish(t.Context(), "acme", key, idempotency.Response{Status: http.StatusOK, Body: fmt.Append(nil, i/2)})
			})
		}
		finishes.Wait()
		taken := request{Key: key}.Expect(t, w.A, "200 replayed").Body
		for i, err := range errs {
			if own := fmt.Sprint(i/2) == taken; own && err != nil || !own && !errors.Is(err, idempotency.ErrAlreadyFinal) {
				t.Errorf("answer %d got %v, and %s is replayed", i/2, err, taken)
			}
		}
	}
}

func TestDuplicateWaitsForTheFirstAnswer(t *testing.T) {
	throughBoth(t, func(c *config.Config) { c.Requests.Wait = time.Minute }, func(t *testing.T, w *world) {
		letGo := w.app.Hold(t, "k", requesttest.Charge)
		first := request{Key: "k"}.Begin(t.Context(), w.A)
		w.app.AwaitRuns(t, "k", 1)
		since := pgtest.Value[time.Time](w.A.DB, "SELECT now()")
		duplicate := request{Key: "k"}.Begin(t.Context(), w.A)
		wait.For(t, "the duplicate to look at the row", func() bool {
			return pgtest.Value[bool](w.A.DB, `SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database()
				AND query LIKE '%FROM idemesh.peers WHERE region = split_part%' AND query_start > $1 AND pid <> pg_backend_pid()`, since)
		})
		letGo()
		equal(t, "the answers", (<-first).Summary()+", "+(<-duplicate).Summary(), "201, 201 replayed")
	})
}

func TestHandlerThatOutlastsTheLeaseRenewsIt(t *testing.T) {
	const lease = 4 * time.Second
	throughBoth(t, func(c *config.Config) { c.Lease = lease }, func(t *testing.T, w *world) {
		q := request{Key: "slow", Path: "/rerun/"}
		letGo := w.app.Hold(t, q.Key, requesttest.Charge)
		first := q.Begin(t.Context(), w.A)
		wait.For(t, "a renewal past the first lease", func() bool {
			return pgtest.Value[bool](w.A.DB, "SELECT count(*) = 1 FROM idempotency_keys WHERE split_part(if_lost, ' ', 4)::bigint > extract(epoch FROM created_at) * 1e6 + $1", lease.Microseconds())
		})
		q.Expect(t, w.A, "409 in-flight")
		letGo()
		equal(t, "the first answer", (<-first).Summary(), "201")
		equal(t, "runs", w.app.Count(q.Key), 1)
	})
}
