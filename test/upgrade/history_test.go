package upgrade

import (
	"encoding/base64"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

// longLife keeps the dump's keys from expiring.
const longLife = 50 * 365 * 24 * time.Hour

// items is what region a owes after the history, by key.
const items = `dead duplicate dead plain
dismissed payload_mismatch dismissed different_request
done duplicate done plain
held payload_mismatch held different_request
in-doubt in_doubt held lease_expired
queued duplicate queued plain`

func itemsOf(r *meshtest.Region) string {
	return strings.Join(pgtest.Column[string](r.DB, "SELECT concat_ws(' ', key ->> 'key', kind, state, reason) FROM idemesh.compensations WHERE key ->> 'key' !~ '^(load|crashed)' ORDER BY 1"), "\n")
}

// outside is the application behind the gateways, and a billing system that takes only one refund.
func outside(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	switch {
	case r.Header.Get("Idempotency-Key") == "crashed":
		<-r.Context().Done()
	case r.URL.Path == "/payments":
		w.WriteHeader(http.StatusCreated)
		_, _ = io.WriteString(w, `{"id": "ch_voted"}`)
	case strings.Contains(string(body), "ch_done_a"):
	case strings.Contains(string(body), "ch_dead_a"):
		w.Header().Set("Retry-After", "999999999")
		fallthrough
	default:
		w.WriteHeader(http.StatusInternalServerError)
	}
}

// adoptedTable has a row from before adoption.
const adoptedTable = `CREATE TABLE idempotency_keys (tenant_id text, scope text, key text, request_hash text NOT NULL, response jsonb, status_code smallint,
		state text NOT NULL DEFAULT 'pending', created_at timestamptz NOT NULL DEFAULT now(), expires_at timestamptz NOT NULL,
		response_headers jsonb, response_body bytea, if_lost text, doubt text, PRIMARY KEY (tenant_id, scope, key));
	INSERT INTO idempotency_keys VALUES ('0', 'pay', 'ancient', 'h', '{"id": "ch_ancient"}', 201, 'completed', '2020-01-01', '2101-01-01')`

func newMesh(t *testing.T, ddl string) *meshtest.Mesh {
	server := httptest.NewServer(http.HandlerFunc(outside))
	t.Cleanup(server.Close)
	return meshtest.New(t, meshtest.Options{DDL: ddl, Mapping: keytable.Mapping{Effect: "response.id"}, Configure: func(c *config.Config) {
		c.Lease, c.Compensation.Retention = time.Second, 0
		c.Compensation.Webhook.URL, c.Compensation.Webhook.Secret = server.URL, base64.StdEncoding.EncodeToString([]byte(c.Secret))
		c.Compensation.Webhook.GiveUpAfter = longLife / 2
		c.Gateway = config.Gateway{Upstream: server.URL, Tenant: config.Tenant{Single: true}, TrustedProxy: true, Routes: []config.Route{
			{Match: "POST /payments", Scope: "pay", Mode: config.ModeEnforce, Consistency: config.ConsistencyQuorum, TTL: longLife},
		}}
	}})
}

func claim(r *meshtest.Region, key, request string) {
	r.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, expires_at) VALUES ('0', 'pay', $1, $2, now() + $3::interval)",
		key, request, longLife)
}

func complete(r *meshtest.Region, key string) {
	r.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET state = 'completed', status_code = 201, response = jsonb_build_object('id', $2::text) WHERE key = $1",
		key, "ch_"+key+"_"+r.Name)
}

// pay returns the gateway's answer, once it is a 201.
func pay(t *testing.T, r *meshtest.Region, key string) (header http.Header) {
	t.Helper()
	wait.Equal(t, "the status of "+key, http.StatusCreated, func() int {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, r.GatewayURL()+"/payments", strings.NewReader("{}"))
		must(t, err)
		request.Header.Set("Idempotency-Key", key)
		response, err := http.DefaultClient.Do(request)
		must(t, err)
		defer response.Body.Close()
		header = response.Header
		return response.StatusCode
	})
	return header
}

// releasedMesh runs a release, and gives region a conflicts, items in every state, evidence, a deleted row,
// a row from before adoption, a value for a column that it lacks, an override and a quorum grant.
func releasedMesh(t *testing.T, commit string) *meshtest.Mesh {
	m := newMesh(t, adoptedTable)
	m.B.DB.Exec(pgtest.Owner, "ALTER TABLE idempotency_keys ADD note text")
	release.Use(t, commit, m.Regions...)
	m.Start()
	pay(t, m.A, "voted")
	// b wins each race only as this release ranks them: the first by the later completion, the second by the later start.
	slow, quick := m.B, m.A
	if commit == release.Second {
		slow, quick = m.A, m.B
		for _, r := range m.Regions {
			wait.Equal(t, "the format of "+r.Name, 2, func() int { return pgtest.Value[int](r.DB, "SELECT format FROM idemesh.region") })
		}
	}

	m.Stop()
	for key, request := range map[string]string{"queued": "h", "done": "h", "dead": "h", "held": "other", "dismissed": "other"} {
		claim(slow, key, "h")
		claim(quick, key, request)
		complete(quick, key)
		complete(slow, key)
	}
	claim(m.A, "in-doubt", "h")
	for _, key := range []string{"in-doubt", "deleted", "noted"} {
		claim(m.B, key, "h")
		complete(m.B, key)
	}
	m.B.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'deleted'")
	m.B.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET note = 'kept' WHERE key = 'noted'")
	m.Start()
	m.Converge()

	m.A.Command("compensations", "dismiss", "--by", "on-call", "--note", "both were meant",
		pgtest.Value[string](m.A.DB, "SELECT id FROM idemesh.compensations WHERE key ->> 'key' = 'dismissed'"))
	wait.Equal(t, "the items", items, func() string { return itemsOf(m.A) })
	complete(m.A, "in-doubt")
	m.A.Command("failover", "set", "--from", "c", "--to", "a", "--reason", "maintenance", "--by", "on-call", "--yes")
	return m
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
