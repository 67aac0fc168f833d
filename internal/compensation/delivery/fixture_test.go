package delivery_test

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const secret = "whsec_dGhlIHJlY2VpdmVyIGFuZCB0aGUgYWdlbnQgc2hhcmUgdGhpcw=="

// call is a webhook as a receiver reads it.
type call struct {
	Type string
	Data struct {
		ID, Region, Kind, Reason string
		ApprovedBy               string `json:"approved_by"`
		Attempt                  int
		Key                      struct{ Key string }
		Loser, Winner            *struct {
			Region string
			Row    struct{ Response struct{ Charge string } }
		}
		Evidence []struct{ Operation string }
	}
	at time.Time
}

// receiver fails the test unless the specification's library verifies every call.
type receiver struct {
	url   string
	mu    sync.Mutex
	calls []call
}

// newReceiver answers 200 unless answer, which may be nil, does otherwise.
func newReceiver(t *testing.T, answer func(http.ResponseWriter, call)) *receiver {
	verifier, err := standardwebhooks.NewWebhook(secret)
	if err != nil {
		t.Fatal(err)
	}
	r := &receiver{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		body, err := io.ReadAll(request.Body)
		if err != nil {
			return // The agent was killed.
		}
		c := call{at: time.Now()}
		if err := verifier.Verify(body, request.Header); err != nil {
			t.Error(err)
		}
		if err := json.Unmarshal(body, &c); err != nil || c.Data.ID != request.Header.Get("Webhook-Id") || c.Type != "compensation."+c.Data.Kind {
			t.Errorf("the call %s has the body %s: %v", request.Header.Get("Webhook-Id"), body, err)
		}
		r.mu.Lock()
		r.calls = append(r.calls, c)
		r.mu.Unlock()
		if answer != nil {
			answer(w, c)
		}
	}))
	t.Cleanup(server.Close)
	r.url = server.URL
	return r
}

// about returns the calls for a key, or all of them for "".
func (r *receiver) about(key string) []call {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.calls), func(c call) bool { return key != "" && c.Data.Key.Key != key })
}

// scene is a mesh in which region a makes the charges that lose.
type scene struct {
	*meshtest.Mesh
	t     *testing.T
	queue *compensation.Queue
}

// start has no webhook if the receiver is nil.
func start(t *testing.T, r *receiver, options meshtest.Options) *scene {
	configure := options.Configure
	options.Regions = max(options.Regions, 2)
	options.Mapping = keytable.Mapping{Effect: "response.charge"}
	options.Configure = func(c *config.Config) {
		c.Lease = time.Hour
		if r != nil {
			c.Compensation.Webhook.URL, c.Compensation.Webhook.Secret, c.Compensation.Webhook.Timeout = r.url, secret, wait.Patience
		}
		if configure != nil {
			configure(c)
		}
	}
	m := meshtest.Start(t, options)
	return &scene{Mesh: m, t: t, queue: compensation.NewQueue(m.A.DB.Pool(pgtest.Agent))}
}

const (
	insertPending = `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('t', 's', $1, 'h')`
	complete      = `UPDATE idempotency_keys SET state = 'completed', status_code = 201, response = jsonb_build_object('charge', $2::text) WHERE key = $1`
)

// charge completes keys in a region, each with the effect region:key.
func charge(r *meshtest.Region, hash string, keys ...string) {
	r.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) SELECT 't', 's', unnest($1::text[]), $2", keys, hash)
	r.DB.Exec(pgtest.App, `UPDATE idempotency_keys SET state = 'completed', status_code = 201, response = jsonb_build_object('charge', $2 || ':' || key)
		WHERE key = ANY ($1)`, keys, r.Name)
}

// chargeTwice leaves a duplicate in a for each key, or a mismatch if the key starts with "other".
func (s *scene) chargeTwice(keys ...string) {
	s.CutFeeds()
	charge(s.A, "h", keys...)
	for _, key := range keys {
		if strings.HasPrefix(key, "other") {
			charge(s.B, "another", key)
		} else {
			charge(s.B, "h", key)
		}
	}
	s.Heal()
	s.A.Hear(s.B)
}

// shareEffect edits the winner to name the loser's charge, so that nothing is owed.
func (s *scene) shareEffect(key string) {
	s.B.DB.Exec(pgtest.App, complete, key, "a:"+key)
	s.A.Hear(s.B)
}

// item returns the compensation for a key, or the zero value.
func (s *scene) item(key string) (detail compensation.Detail) {
	s.t.Helper()
	page, err := s.queue.Items(s.t.Context(), compensation.Filter{Key: key})
	if err == nil && len(page.Items) > 0 {
		detail, err = s.queue.Item(s.t.Context(), page.Items[0].ID)
	}
	if err != nil {
		s.t.Fatal(err)
	}
	return detail
}

// await waits until the item's state, reason, and any wait or overturning read as wanted.
func (s *scene) await(key, want string) {
	s.t.Helper()
	wait.Equal(s.t, "the item for "+key, want, func() string {
		item := s.item(key)
		words := []string{string(item.State), string(item.Reason), item.WaitingFor}
		if item.Overturned {
			words = append(words, "overturned:"+item.LaterVerdict)
		}
		return strings.Join(strings.Fields(strings.Join(words, " ")), " ")
	})
}

// awaitSettled waits until a has no key left that it is going to merge again.
func (s *scene) awaitSettled() {
	wait.Equal(s.t, "keys to merge again", 0, func() int {
		return pgtest.Value[int](s.A.DB, "SELECT (SELECT count(*) FROM idemesh.requests) + count(*) FROM idemesh.ledger WHERE due < extract(epoch FROM now()) * 1e6")
	})
}

func (s *scene) decide(key string, action compensation.Action) error {
	_, err := s.queue.Decide(s.t.Context(), s.item(key).ID, action, compensation.Decision{Actor: "operator"})
	return err
}

func (s *scene) mustDecide(key string, action compensation.Action) {
	s.t.Helper()
	if err := s.decide(key, action); err != nil {
		s.t.Fatal(err)
	}
}

func (s *scene) awaitMetric(series string, want float64) {
	s.t.Helper()
	wait.Equal(s.t, series, want, func() float64 { return s.A.Metric(series) })
}

func equal[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func outcomes(d compensation.Detail) string {
	var all []string
	for _, attempt := range d.Attempts {
		all = append(all, attempt.Outcome)
	}
	return strings.Join(all, " ")
}

func actions(d compensation.Detail) string {
	var all []string
	for _, entry := range d.Audit {
		all = append(all, string(entry.Action))
	}
	return strings.Join(all, " ")
}
