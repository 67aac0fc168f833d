package routing

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// world is a mesh with, behind each gateway, an application that keeps its own table.
type world struct {
	*meshtest.Mesh
	t      *testing.T
	client *http.Client
	apps   map[*meshtest.Region]string

	mu sync.Mutex
	// runs lists by key the regions in which the handler ran.
	runs map[string][]string
	// during is called in the handler of a key.
	during map[string]func()
}

// newWorld starts nothing, so that the configurations can still be edited.
func newWorld(t *testing.T, regions int, configure func(*config.Config)) *world {
	w := &world{
		t: t, apps: map[*meshtest.Region]string{}, runs: map[string][]string{}, during: map[string]func(){},
		client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}, Timeout: wait.Patience},
	}
	w.Mesh = meshtest.New(t, meshtest.Options{Regions: regions})
	t.Cleanup(w.client.CloseIdleConnections)
	for _, r := range w.Regions {
		app := httptest.NewServer(w.application(r.Name, r.DB.Pool(pgtest.App)))
		t.Cleanup(app.Close)
		w.apps[r] = app.URL
		r.Config.Lease, r.Config.Routing.LookupTimeout = time.Hour, wait.Patience
		r.Config.Gateway = config.Gateway{
			Upstream: app.URL, Tenant: config.Tenant{Header: "X-Tenant"},
			Routes: []config.Route{{Match: "POST /payments", Scope: "pay", Mode: config.ModeRoute}},
		}
		if configure != nil {
			configure(r.Config)
		}
	}
	return w
}

func startWorld(t *testing.T, regions int, configure func(*config.Config)) *world {
	w := newWorld(t, regions, configure)
	w.Start()
	return w
}

// application runs a new or failed key, and replays a completed one. A body of "decline" fails.
func (w *world) application(region string, db *pgxpool.Pool) http.HandlerFunc {
	const thisKey = ` WHERE (tenant_id, scope, key) = ('shop', 'pay', $1)`
	return func(rw http.ResponseWriter, r *http.Request) {
		ctx, key := context.WithoutCancel(r.Context()), r.Header.Get("Idempotency-Key")
		body, _ := io.ReadAll(r.Body)
		claim, err := db.Exec(ctx, `
			INSERT INTO idempotency_keys AS k (tenant_id, scope, key, request_hash) VALUES ('shop', 'pay', $1, 'h')
			ON CONFLICT (tenant_id, scope, key) DO UPDATE SET state = 'pending' WHERE k.state = 'failed'`, key)
		var status int
		var answer string
		switch {
		case err != nil:
		case claim.RowsAffected() == 0:
			err = db.QueryRow(ctx, `SELECT coalesce(status_code, 409), coalesce(response #>> '{}', '') FROM idempotency_keys`+thisKey, key).Scan(&status, &answer)
		case string(body) == "decline":
			status = http.StatusPaymentRequired
			_, err = db.Exec(ctx, `UPDATE idempotency_keys SET state = 'failed'`+thisKey, key)
		default:
			w.run(region, key)
			status, answer = http.StatusCreated, region+" "+rand.Text()
			_, err = db.Exec(ctx, `UPDATE idempotency_keys SET state = 'completed', status_code = 201, response = to_jsonb($2::text)`+thisKey, key, answer)
		}
		if err != nil {
			status, answer = http.StatusInternalServerError, err.Error()
		}
		rw.Header().Set("Received", fmt.Sprint(r.Method, " ", r.RequestURI, " ", r.Header["X-Note"], r.Header["Idemesh-Forward"], " ", string(body)))
		rw.WriteHeader(status)
		_, _ = io.WriteString(rw, answer)
	}
}

func (w *world) run(region, key string) {
	w.mu.Lock()
	w.runs[key] = append(w.runs[key], region)
	during := w.during[key]
	w.mu.Unlock()
	if during != nil {
		during()
	}
}

func (w *world) whileRunning(key string, do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.during[key] = do
}

func (w *world) expectRuns(key string, regions ...string) {
	w.t.Helper()
	w.mu.Lock()
	defer w.mu.Unlock()
	if !slices.Equal(w.runs[key], regions) {
		w.t.Errorf("%s ran in %q, want %q", key, w.runs[key], regions)
	}
}

type answer struct {
	status int
	header http.Header
	body   string
}

// send takes headers as names and values in turn. A failure is status 0.
func (w *world) send(method, url, body string, headers ...string) answer {
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return answer{body: err.Error()}
	}
	for pair := range slices.Chunk(headers, 2) {
		if request.Header.Add(pair[0], pair[1]); pair[0] == "Host" {
			request.Host = pair[1]
		}
	}
	response, err := w.client.Do(request)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return answer{response.StatusCode, response.Header, string(text)}
}

func (w *world) post(base, key, body string, headers ...string) answer {
	return w.send(http.MethodPost, base+"/payments", body, append(headers, "Idempotency-Key", key, "X-Tenant", "shop")...)
}

func (w *world) pay(r *meshtest.Region, key string, headers ...string) answer {
	return w.post(r.GatewayURL(), key, "", headers...)
}

// expect checks the status, the serving region and the reason, as in "201 a found_at_peer".
func (w *world) expect(a answer, want string) answer {
	w.t.Helper()
	got := fmt.Sprint(a.status, " ", strings.Join(a.header["Idemesh-Region"], ","), " ", strings.Join(a.header["Idemesh-Route"], ","))
	if strings.TrimSpace(got) != want {
		w.t.Errorf("got %q, want %q; the body is %s", got, want, a.body)
	}
	return a
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v: %s", err, text)
	}
	return value
}

func (w *world) status(r *meshtest.Region) agent.Status {
	return decode[agent.Status](w.t, r.Get(agent.StatusPath))
}

// stall stops the peers' rows from reaching r, and waits until it routes accordingly.
func (w *world) stall(r *meshtest.Region, peers ...*meshtest.Region) {
	w.t.Helper()
	for _, peer := range peers {
		w.Path(r, peer).Feed.Cut()
	}
	for _, peer := range peers {
		wait.For(w.t, r.Name+" to lag "+peer.Name, func() bool {
			return r.Metric(`idemesh_replication_lag_seconds{peer="`+peer.Name+`"}`) > r.Config.LagSLO.Seconds()
		})
	}
}

func alwaysAsk(c *config.Config) { c.LagSLO = 0 }

// neverLag keeps routing in sync on the busiest machine.
func neverLag(c *config.Config) { c.LagSLO, c.Routing.RecoverAfter = time.Hour, 0 }
