package requests

import (
	"compress/gzip"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func writing(status int, pieces ...string) script {
	return func(w http.ResponseWriter, _ *http.Request, _ int) {
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(status)
		for _, piece := range pieces {
			_, _ = io.WriteString(w, piece)
			w.(http.Flusher).Flush()
		}
	}
}

func TestAnswersAcrossRegions(t *testing.T) {
	options := meshtest.Options{Regions: 3, Mapping: keytable.Mapping{Effect: "response.id"}, Configure: func(c *config.Config) {
		// Each region answers for itself, however busy the machine.
		c.LagSLO, c.Requests.MaxResponse = wait.Patience*10, 64<<10
	}}
	throughBoth(t, options, func(t *testing.T, w *world) {
		w.awaitInSync(t)
		t.Run("binary, empty, 204, chunked and NUL in JSON are the same everywhere", func(t *testing.T) {
			everyByte := make([]byte, 256)
			for i := range everyByte {
				everyByte[i] = byte(i)
			}
			cases := map[string][]string{
				"binary": {string(everyByte)}, "empty": {}, "204": {}, "chunked": {`{"z": 1,`, strings.Repeat(" ", 9000), `"a": 1.0}`},
				"nul": {`{"a":"\u0000"}`}, "surrogate": {`["\ud800"]`}, "huge": {`1e999999`},
			}
			firsts := map[string]answer{}
			for key, pieces := range cases {
				status := http.StatusOK
				if key == "204" {
					status = http.StatusNoContent
				}
				w.app.On(key, writing(status, pieces...))
				firsts[key] = request{Key: key}.To(t, w.A)
				equal(t, key+"'s status", firsts[key].Status, status)
				equal(t, key+"'s body", firsts[key].Body, strings.Join(pieces, ""))
			}
			w.CatchUp()
			for key, first := range firsts {
				for _, r := range w.Regions {
					retry := request{Key: key}.Expect(t, r, first.Summary()+" replayed")
					equal(t, key+"'s body", retry.Body, first.Body)
					equal(t, "the region that answered", retry.Header.Get("Idemesh-Region"), r.Name)
				}
				equal(t, "runs", w.app.Count(key), 1)
			}
		})
		t.Run("gzip is undone for a retry that does not accept it", func(t *testing.T) {
			w.app.On("gzip", func(w http.ResponseWriter, r *http.Request, _ int) {
				w.Header().Set("Content-Encoding", r.Header.Get("Accept-Encoding"))
				packed := gzip.NewWriter(w)
				_, _ = io.WriteString(packed, `{"id": "zipped"}`)
				_ = packed.Close()
			})
			q := request{Key: "gzip", Header: http.Header{"Accept-Encoding": {"br, gzip"}}}
			first := q.Expect(t, w.A, "200")
			equal(t, "the first encoding", first.Header.Get("Content-Encoding"), "gzip")
			w.CatchUp()
			for _, r := range w.Regions {
				equal(t, "the packed replay", q.Expect(t, r, "200 replayed").Body, first.Body)
				for _, accepted := range [][]string{nil, {"*, gzip; q=0"}} {
					plain := request{Key: "gzip", Header: http.Header{"Accept-Encoding": accepted}}.Expect(t, r, "200 replayed")
					equal(t, "the plain replay", plain.Header.Get("Content-Encoding")+plain.Body, `{"id": "zipped"}`)
				}
			}
			equal(t, "the effect", pgtest.Value[string](w.B.DB, "SELECT response->>'id' FROM idempotency_keys WHERE key = 'gzip'"), "zipped")
		})
		t.Run("a cookie is never stored or replayed, and Location is", func(t *testing.T) {
			w.app.On("cookie", func(w http.ResponseWriter, _ *http.Request, _ int) {
				w.WriteHeader(http.StatusEarlyHints)
				w.Header().Set("Set-Cookie", "session=hush")
				w.Header().Set("Location", "/pay/1")
				w.Header()["X-Note"] = []string{"caf\xe9", "café"}
				w.WriteHeader(http.StatusCreated)
			})
			equal(t, "the first cookie", request{Key: "cookie"}.Expect(t, w.A, "201").Header.Get("Set-Cookie"), "session=hush")
			w.CatchUp()
			retry := request{Key: "cookie"}.Expect(t, w.C, "201 replayed").Header
			equal(t, "the headers", strings.Join(append(retry["X-Note"], retry.Get("Set-Cookie"), retry.Get("Location")), "|"), "caf\xe9|café||/pay/1")
			equal(t, "rows with the cookie", pgtest.Value[int](w.A.DB, "SELECT count(*) FROM idempotency_keys t WHERE t::text LIKE '%hush%'"), 0)
		})
		t.Run("a response past the limit is sent whole, and its retry gets a clear error", func(t *testing.T) {
			piece := strings.Repeat("x", 50<<10)
			w.app.On("large", writing(http.StatusCreated, piece, piece, piece))
			equal(t, "the length", len(request{Key: "large"}.Expect(t, w.A, "201").Body), 150<<10)
			contains(t, request{Key: "large"}.Expect(t, w.A, "410 response-not-stored").Body, "201", "64kB")
			equal(t, "runs", w.app.Count("large"), 1)
		})
		t.Run("a 202 gets its final answer in a region that has not heard of it", func(t *testing.T) {
			w.CutFeeds()
			for key, final := range map[string]int{"paid": 201, "declined": 402} {
				w.app.On(key, writing(http.StatusAccepted, `{"id": "py_1"}`))
				request{Key: key}.Expect(t, w.A, "202")
				request{Key: key}.Expect(t, w.A, "202 replayed")
				contains(t, requesttest.StatusOf(key).Expect(t, w.A, "200").Body, `"state":"accepted"`)
				equal(t, "finishing", w.finish(t, w.B, key, final), nil)
				equal(t, "finishing again elsewhere", w.finish(t, w.C, key, final), nil)
				equal(t, "finishing otherwise", w.finish(t, w.A, key, 200), idempotency.ErrAlreadyFinal)
			}
			equal(t, "finishing an unknown key", w.finish(t, w.A, "never", 200), idempotency.ErrUnknownKey)
			w.Heal()
			w.Converge()
			for _, r := range w.Regions {
				equal(t, "the final body", request{Key: "paid"}.Expect(t, r, "201 replayed").Body, finalBody)
				request{Key: "declined"}.Expect(t, r, "402 replayed")
				equal(t, "conflicts and compensations", pgtest.Value[int](r.DB, "SELECT (SELECT count(*) FROM idemesh.conflicts) + (SELECT count(*) FROM idemesh.compensations)"), 0)
			}
		})
		t.Run("a key that is in doubt is released everywhere by an operator", func(t *testing.T) {
			letGo := w.app.Hold(t, "stuck", func(http.ResponseWriter, *http.Request, int) { panic(http.ErrAbortHandler) })
			first := request{Key: "stuck"}.Begin(t.Context(), w.A)
			w.app.AwaitRuns(t, "stuck", 1)
			equal(t, "finishing a running key", w.finish(t, w.B, "stuck", 200), idempotency.ErrInFlight)
			_, complaint, _ := w.B.TryCommand("keys", "release", "acme", "pay", "stuck")
			contains(t, complaint, "may still be running", "--force")
			letGo()
			<-first
			w.CatchUp()
			request{Key: "stuck"}.Expect(t, w.C, "500 in-doubt")
			shown := w.B.Command("keys", "show", "acme", "pay", "stuck")
			equal(t, "regions that show the doubt in "+shown, len(regexp.MustCompile(`table +a +pending, in doubt: no_answer`).FindAllString(shown, -1)), 3)

			w.Path(w.B, w.C).Agent.Cut()
			_, complaint, _ = w.B.TryCommand("keys", "release", "acme", "pay", "stuck")
			contains(t, complaint, "c may have completed the key")
			w.Heal()
			contains(t, w.B.Command("keys", "release", "acme", "pay", "stuck"), "A retry will run")
			request{Key: "stuck"}.Expect(t, w.C, "201")
			_, complaint, _ = w.B.TryCommand("keys", "release", "--force", "acme", "pay", "stuck")
			contains(t, complaint, "nothing was released", "completed")
			w.Converge()
			equal(t, "items", items(w.A, "stuck")+items(w.B, "stuck")+items(w.C, "stuck"), "in_doubt held no_answer")
			contains(t, w.A.Command("keys", "show", "--json", "acme", "pay", "stuck"), `"status_code": 201`, `"deleted": true`)
		})
		t.Run("a double run during a cut is compensated", func(t *testing.T) {
			w.Cut()
			request{Key: "twice"}.Expect(t, w.A, "201")
			second := request{Key: "twice"}.Expect(t, w.B, "201")
			w.Heal()
			w.Converge()
			equal(t, "A's replay", request{Key: "twice"}.Expect(t, w.A, "201 replayed").Body, second.Body)
			equal(t, "items", items(w.A, "twice")+items(w.B, "twice"), "duplicate queued plain")
		})
	})
}

func TestRetryIsForwardedWhileReplicationLags(t *testing.T) {
	throughBoth(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) { c.LagSLO = 0 }}, func(t *testing.T, w *world) {
		w.CutFeeds()
		q := request{Key: "k", Body: `{"a": 1}`}
		first := q.Expect(t, w.A, "201")
		retry := q.Expect(t, w.B, "201 replayed")
		equal(t, "the retry", retry.Header.Get("Idemesh-Region")+retry.Body, "a"+first.Body)
		contains(t, requesttest.StatusOf("k").Expect(t, w.B, "200").Body, `"state":"completed"`, `"region":"a"`)
		requesttest.StatusOf("other").Expect(t, w.B, "404 unknown-key")
		w.Cut()
		requesttest.StatusOf("other").Expect(t, w.B, "503 region-unreachable")
		equal(t, "runs", w.app.Count("k")+w.app.Count("other"), 1)
	})
}
