package compensation_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func serve(t testing.TB, queue *compensation.Queue) func(method, path, body string) (int, string) {
	mux := http.NewServeMux()
	queue.Mount(mux)
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return func(method, path, body string) (int, string) {
		request, _ := http.NewRequest(method, server.URL+path, strings.NewReader(body))
		response, err := server.Client().Do(request)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		answer, err := io.ReadAll(response.Body)
		if err != nil {
			t.Fatal(err)
		}
		return response.StatusCode, string(answer)
	}
}

func TestRoutes(t *testing.T) {
	queue, db := newQueue(t)
	add(db, "i", "duplicate", compensation.Held, 0, "k")
	call := serve(t, queue)
	for _, c := range []struct {
		method, path, body string
		status             int
		want               string
	}{
		{"GET", "/v1/conflicts", "", 200, `"loser":{"region":"a","row":{"cents":9007199254740993}}`},
		{"GET", "/v1/conflicts?brief=true", "", 200, `"loser":{"region":"a"}`},
		{"GET", "/v1/conflicts/i", "", 200, `"rule":"later_completion"`},
		{"GET", "/v1/compensations?until=24h", "", 200, `{"items":[],"next":""}`},
		{"GET", "/v1/compensations/i", "", 200, `"awaited_peers":["b"],"actions":["approve","dismiss"],"attempts":[]`},
		{"GET", "/v1/conflicts/j", "", 404, "conflicts list"},
		{"GET", "/v1/compensations/%00", "", 400, "without NUL"},
		{"GET", "/v1/compensations?key=%ff", "", 400, "UTF-8"},
		{"GET", "/v1/compensations?status=held", "", 400, "is no filter"},
		{"GET", "/v1/compensations?state=held&state=dead", "", 400, "given twice"},
		{"GET", "/v1/compensations?limit=1001", "", 400, "from 1 to 1000"},
		{"GET", "/v1/compensations?cursor=1-2x", "", 400, "the page before"},
		{"GET", "/v1/compensations?since=yesterday", "", 400, "an age such as 24h"},
		{"GET", "/v1/compensations?since=1h&until=2h", "", 400, "earlier than"},
		{"GET", "/v1/compensations/export?kind=same_effect", "", 400, "one of duplicate"},
		{"GET", "/v1/conflicts?state=held", "", 400, "no state"},
		{"POST", "/v1/compensations/i/approve", `{"author": "operator"}`, 400, "unknown field"},
		{"POST", "/v1/compensations/i/approve", `{"note": "` + strings.Repeat("n", 20000) + `"}`, 413, "larger than"},
		{"POST", "/v1/compensations/i/refund", `{"actor": "operator"}`, 400, "approve, retry or dismiss"},
		{"POST", "/v1/compensations/j/approve", `{"actor": "operator"}`, 404, "no compensation"},
		{"POST", "/v1/compensations/i/approve", `{"actor": "operator"}`, 200, `"state":"queued","reason":"taken_over","waiting_for":"peers"`},
		{"POST", "/v1/compensations/i/approve", `{"actor": "operator"}`, 409, "needs no approval"},
	} {
		if status, body := call(c.method, c.path, c.body); status != c.status || !strings.Contains(body, c.want) {
			t.Errorf("%s %s: got %d %s, want %d %s", c.method, c.path, status, body, c.status, c.want)
		}
	}
}

func TestExportHasEveryMatchOnce(t *testing.T) {
	queue, db := newQueue(t)
	const stored = 450
	db.Exec(pgtest.Agent, `INSERT INTO idemesh.conflicts (id, kind, rule, key, key_parts, loser, winner, detected_at)
		SELECT n, 'duplicate', 'later_completion', '{}', '{k}', '{}', '{}', now() FROM generate_series(1, $1::int) n`, stored)
	_, body := serve(t, queue)("GET", "/v1/conflicts/export", "")
	next := stored
	for line := range strings.Lines(body) {
		var conflict compensation.Conflict
		if err := json.Unmarshal([]byte(line), &conflict); err != nil || conflict.ID != fmt.Sprint(next) {
			t.Fatalf("got %s, %v; want the conflict %d", line, err, next)
		}
		next--
	}
	if next != 0 {
		t.Errorf("%d are missing", next)
	}
}
