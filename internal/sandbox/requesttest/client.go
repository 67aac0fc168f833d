package requesttest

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
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// What every Request carries, and where StatusOf asks.
const (
	TenantHeader = "X-Tenant"
	StatusPath   = "/_idemesh/key"
)

// Door is a way in to an application: a gateway, or a server with the middleware.
type Door interface{ GatewayURL() string }

// URL is a Door at a given address.
type URL string

// GatewayURL implements Door.
func (u URL) GatewayURL() string { return string(u) }

// Script is what the application does on a key's nth run, from 1.
type Script func(w http.ResponseWriter, r *http.Request, run int)

// AnyKey stands for the keys that have no script of their own.
const AnyKey = "*"

// Application counts its runs by key. Without a Script it makes a charge.
type Application struct {
	mu      sync.Mutex
	runs    map[string]int
	scripts map[string]Script
}

// NewApplication returns one without scripts.
func NewApplication() *Application {
	return &Application{runs: map[string]int{}, scripts: map[string]Script{}}
}

func (a *Application) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	key := strings.Trim(cmp.Or(r.Header.Get("Idempotency-Key"), r.Header.Get("Request-Id")), `"`)
	a.mu.Lock()
	a.runs[key]++
	run, act := a.runs[key], a.scripts[key]
	if act == nil {
		act = a.scripts[AnyKey]
	}
	a.mu.Unlock()
	if act == nil {
		act = Charge
	}
	act(w, r, run)
}

// Charge answers 201 with an id that tells the run.
func Charge(w http.ResponseWriter, _ *http.Request, run int) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(http.StatusCreated)
	fmt.Fprintf(w, `{"id": "ch_%d", "amount": 1.50}`, run)
}

// On gives a key its script.
func (a *Application) On(key string, act Script) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.scripts[key] = act
}

// Count returns how often a key has run.
func (a *Application) Count(key string) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.runs[key]
}

// Hold keeps a key's first run from doing what act says until letGo is called.
func (a *Application) Hold(t *testing.T, key string, act Script) (letGo func()) {
	gate := make(chan struct{})
	a.On(key, func(w http.ResponseWriter, r *http.Request, run int) {
		if run > 1 {
			Charge(w, r, run)
			return
		}
		<-gate
		act(w, r, run)
	})
	letGo = sync.OnceFunc(func() { close(gate) })
	t.Cleanup(letGo)
	return letGo
}

// AwaitRuns waits until a key has begun that many runs.
func (a *Application) AwaitRuns(t *testing.T, key string, want int) {
	t.Helper()
	wait.Equal(t, "the runs of "+key, want, func() int { return a.Count(key) })
}

// Answering is a script that answers "run N" with a status.
func Answering(status int) Script {
	return func(w http.ResponseWriter, _ *http.Request, run int) { http.Error(w, fmt.Sprint("run ", run), status) }
}

// Request is by default a POST of JSON to /pay/ for the tenant acme. A nil header is left out.
type Request struct {
	Method, Path, Key, Body string
	Header                  http.Header
}

// Answer is a response, read whole.
type Answer struct {
	Status int
	Header http.Header
	Body   string
}

// Client neither resends nor unpacks behind the test's back.
var Client = &http.Client{Timeout: 2 * time.Minute, Transport: &http.Transport{DisableKeepAlives: true, DisableCompression: true}}

// Build returns q as an HTTP request.
func (q Request) Build(ctx context.Context, r Door) *http.Request {
	built, _ := http.NewRequestWithContext(ctx, cmp.Or(q.Method, http.MethodPost), r.GatewayURL()+cmp.Or(q.Path, "/pay/"), strings.NewReader(q.Body))
	built.Header.Set("Content-Type", "application/json")
	built.Header.Set(TenantHeader, "acme")
	if q.Key != "" {
		built.Header.Set("Idempotency-Key", q.Key)
	}
	for name, values := range q.Header {
		built.Header[name] = values
	}
	return built
}

// Send sends a request that was built.
func Send(built *http.Request) (Answer, error) {
	response, err := Client.Do(built)
	if err != nil {
		return Answer{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return Answer{response.StatusCode, response.Header, string(body)}, err
}

// Try sends q.
func (q Request) Try(ctx context.Context, r Door) (Answer, error) {
	return Send(q.Build(ctx, r))
}

// To sends q, which must be answered.
func (q Request) To(t testing.TB, r Door) Answer {
	t.Helper()
	a, err := q.Try(t.Context(), r)
	must(t, err)
	return a
}

// Begin sends q and does not wait. A request that fails has status 0.
func (q Request) Begin(ctx context.Context, r Door) <-chan Answer {
	done := make(chan Answer, 1)
	go func() {
		a, _ := q.Try(ctx, r)
		done <- a
	}()
	return done
}

// Summary is "201", "201 replayed" or "409 in-flight".
func (a Answer) Summary() string {
	switch {
	case a.Header.Get("Content-Type") == problem.ContentType:
		return fmt.Sprint(a.Status, " ", problem.Parse(a.Status, []byte(a.Body)).Code)
	case a.Header.Get("Idempotent-Replayed") == "true":
		return fmt.Sprint(a.Status, " replayed")
	}
	return fmt.Sprint(a.Status)
}

// Expect sends q, whose answer must have that Summary.
func (q Request) Expect(t testing.TB, r Door, want string) Answer {
	t.Helper()
	a := q.To(t, r)
	if a.Summary() != want {
		t.Fatalf("%s with key %.20q gave %s, want %s: %.300s", q.Path, q.Key, a.Summary(), want, a.Body)
	}
	return a
}

// Await repeats q until it gets the answer.
func (q Request) Await(t *testing.T, r Door, want string) {
	t.Helper()
	wait.Equal(t, "the answer to "+q.Key, want, func() string { return q.To(t, r).Summary() })
}

// StatusOf asks for the status of a key of the scope pay.
func StatusOf(key string) Request {
	return Request{Method: http.MethodGet, Path: StatusPath + "?scope=pay", Key: key}
}

// Equal ends the test unless got is want.
func Equal[V comparable](t testing.TB, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %.300v, want %.300v", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

// Contains ends the test unless text has every part.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}
