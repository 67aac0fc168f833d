package requests

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// script is what the application does on a key's nth run, from 1.
type script func(w http.ResponseWriter, r *http.Request, run int)

// anyKey stands for the keys that have no script of their own.
const anyKey = "*"

// application counts its runs by key. Without a script it makes a charge.
type application struct {
	mu      sync.Mutex
	runs    map[string]int
	scripts map[string]script
}

func (a *application) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	key := strings.Trim(cmp.Or(r.Header.Get("Idempotency-Key"), r.Header.Get("Request-Id")), `"`)
	a.mu.Lock()
	a.runs[key]++
	run, act := a.runs[key], a.scripts[key]
	if act == nil {
		act = a.scripts[anyKey]
	}
	a.mu.Unlock()
	if act == nil {
		act = charge
	}
	act(w, r, run)
}

func charge(w http.ResponseWriter, _ *http.Request, run int) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(http.StatusCreated)
	fmt.Fprintf(w, `{"id": "ch_%d", "amount": 1.50}`, run)
}

func (a *application) on(key string, act script) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.scripts[key] = act
}

func (a *application) count(key string) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.runs[key]
}

// hold keeps a key's first run from doing what act says until letGo is called.
func (a *application) hold(t *testing.T, key string, act script) (letGo func()) {
	gate := make(chan struct{})
	a.on(key, func(w http.ResponseWriter, r *http.Request, run int) {
		if run > 1 {
			charge(w, r, run)
			return
		}
		<-gate
		act(w, r, run)
	})
	letGo = sync.OnceFunc(func() { close(gate) })
	t.Cleanup(letGo)
	return letGo
}

func (a *application) awaitRuns(t *testing.T, key string, want int) {
	t.Helper()
	wait.Equal(t, "the runs of "+key, want, func() int { return a.count(key) })
}

func answering(status int) script {
	return func(w http.ResponseWriter, _ *http.Request, run int) { http.Error(w, fmt.Sprint("run ", run), status) }
}

// request is by default a POST of JSON to /pay/ for the tenant acme. A nil header is left out.
type request struct {
	method, path, key, body string
	header                  http.Header
}

type answer struct {
	status int
	header http.Header
	body   string
}

// client neither resends nor unpacks behind the test's back.
var client = &http.Client{Timeout: 2 * time.Minute, Transport: &http.Transport{DisableKeepAlives: true, DisableCompression: true}}

func (q request) build(ctx context.Context, r *meshtest.Region) *http.Request {
	built, _ := http.NewRequestWithContext(ctx, cmp.Or(q.method, http.MethodPost), r.GatewayURL()+cmp.Or(q.path, "/pay/"), strings.NewReader(q.body))
	built.Header.Set("Content-Type", "application/json")
	built.Header.Set(tenantHeader, "acme")
	if q.key != "" {
		built.Header.Set("Idempotency-Key", q.key)
	}
	for name, values := range q.header {
		built.Header[name] = values
	}
	return built
}

func send(built *http.Request) (answer, error) {
	response, err := client.Do(built)
	if err != nil {
		return answer{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return answer{response.StatusCode, response.Header, string(body)}, err
}

func (q request) try(ctx context.Context, r *meshtest.Region) (answer, error) {
	return send(q.build(ctx, r))
}

func (q request) to(t testing.TB, r *meshtest.Region) answer {
	t.Helper()
	a, err := q.try(t.Context(), r)
	must(t, err)
	return a
}

// begin sends q and does not wait. A request that fails has status 0.
func (q request) begin(ctx context.Context, r *meshtest.Region) <-chan answer {
	done := make(chan answer, 1)
	go func() {
		a, _ := q.try(ctx, r)
		done <- a
	}()
	return done
}

// summary is "201", "201 replayed" or "409 in-flight".
func (a answer) summary() string {
	switch {
	case a.header.Get("Content-Type") == problem.ContentType:
		return fmt.Sprint(a.status, " ", problem.Parse(a.status, []byte(a.body)).Code)
	case a.header.Get("Idempotent-Replayed") == "true":
		return fmt.Sprint(a.status, " replayed")
	}
	return fmt.Sprint(a.status)
}

func (q request) expect(t testing.TB, r *meshtest.Region, want string) answer {
	t.Helper()
	a := q.to(t, r)
	if a.summary() != want {
		t.Fatalf("%s with key %.20q gave %s, want %s: %.300s", q.path, q.key, a.summary(), want, a.body)
	}
	return a
}

// await repeats q until it gets the answer.
func (q request) await(t *testing.T, r *meshtest.Region, want string) {
	t.Helper()
	wait.Equal(t, "the answer to "+q.key, want, func() string { return q.to(t, r).summary() })
}

func statusOf(key string) request {
	return request{method: http.MethodGet, path: statusPath + "?scope=pay", key: key}
}
