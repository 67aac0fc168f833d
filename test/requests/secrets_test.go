package requests

import (
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// TestMarkedSecretsAreOnlyWhereTheManualSays holds the table in docs/how-to/security.md to the truth.
func TestMarkedSecretsAreOnlyWhereTheManualSays(t *testing.T) {
	t.Parallel()
	const credential, inHeader, inBody = "marked-credential", "marked-header", "marked-body"
	var webhooks, traces lockedText
	keep := func(into *lockedText) string {
		return requesttest.Serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(into, r.Body) })).URL
	}
	receiver, collector := keep(&webhooks), keep(&traces)
	redis, cache := startRedis(t)
	w := start(t, gateway, meshtest.Options{
		Regions: 2, Mapping: keytable.Mapping{Effect: "response.id", Redact: []string{"response.client_secret"}},
		Configure: func(c *config.Config) {
			c.Gateway.Tenant, c.Requests.UnstoredHeaders = config.Tenant{Credential: "Authorization"}, []string{"X-Session"}
			c.Cache.Redis, c.Tracing.Endpoint = "redis://"+cache.Addr(), collector
			c.Compensation.Webhook.URL, c.Compensation.Webhook.Secret = receiver, strings.Repeat("a2tr", 8)
		},
	})
	secretive := func(w http.ResponseWriter, _ *http.Request, run int) {
		w.Header().Set("X-Session", inHeader)
		fmt.Fprintf(w, `{"id": "ch_%d", "client_secret": %q}`, run, inBody)
	}
	w.app.On("twice", secretive)
	twice := request{Key: "twice", Header: http.Header{"Authorization": {"Bearer " + credential}}}
	w.Cut()
	twice.Expect(t, w.A, "200")
	twice.Expect(t, w.B, "200")
	w.Heal()
	wait.For(t, "the refund", func() bool { return strings.Contains(webhooks.String(), "ch_1") })

	// An answer that comes after its key was released is kept as evidence.
	late := request{Key: "late", Header: twice.Header}
	letGo := w.app.Hold(t, late.Key, secretive)
	first := late.Begin(t.Context(), w.A)
	w.app.AwaitRuns(t, late.Key, 1)
	stall(w.A, late.Key)
	late.Expect(t, w.A, "500 in-doubt")
	w.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'late'")
	letGo()
	<-first
	w.CatchUp()
	wait.For(t, "a replay from Redis", func() bool {
		contains(t, twice.Expect(t, w.A, "200 replayed").Body, inBody)
		return w.A.Metric(cacheHits) > 0
	})

	places := map[string]string{}
	for _, name := range redis.Keys(t.Context(), "*").Val() {
		places["Redis"] += name + redis.Get(t.Context(), name).Val()
	}
	for _, r := range w.Regions {
		places["metrics"] += r.Get("/metrics")
		paths := []string{"/v1/status", "/v1/conflicts", "/v1/conflicts/export", "/v1/compensations", "/v1/compensations/export"}
		for _, path := range slices.Concat(paths, pgtest.Column[string](r.DB, `
			SELECT prefix || path FROM unnest(ARRAY['/v1/', '/dashboard/api/regions/' || $1 || '/']) prefix,
				(SELECT 'conflicts/' || id FROM idemesh.conflicts UNION SELECT 'compensations/' || id FROM idemesh.compensations) records (path)`, r.Name)) {
			places["the admin API"] += r.Get(path)
		}
		for _, table := range pgtest.Column[string](r.DB, "SELECT schemaname || '.' || tablename FROM pg_tables WHERE schemaname IN ('idemesh', 'public')") {
			places[table] += strings.Join(pgtest.Column[string](r.DB, "SELECT t::text FROM "+table+" t"), "")
		}
	}
	w.Stop() // The last spans are sent now.
	places["logs"], places["traces"], places["webhooks"] = w.A.Log()+w.B.Log(), traces.String(), webhooks.String()

	for place, proof := range map[string]string{
		"Redis": "idemesh:", "metrics": "idempotency_", "logs": "twice", "traces": "idempotency.request", "webhooks": "[redacted]",
		"the admin API": "[redacted]", "idemesh.conflicts": "[redacted]", "idemesh.compensations": "[redacted]", "idemesh.evidence": "status_code",
	} {
		equal(t, "whether "+place+" was searched", strings.Contains(places[place], proof), true)
	}
	for secret, want := range map[string]string{credential: "", inHeader: "", inBody: "idemesh.ledger public.idempotency_keys"} {
		var found []string
		for place, text := range places {
			if strings.Contains(text, secret) || strings.Contains(text, hex.EncodeToString([]byte(secret))) {
				found = append(found, place)
			}
		}
		slices.Sort(found)
		equal(t, "where "+secret+" is", strings.Join(found, " "), want)
	}
}
