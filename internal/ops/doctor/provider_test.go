package doctor_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/ops/doctor"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
)

func TestTheProviderIsTriedAgainstARecentKeySlow(t *testing.T) {
	t.Parallel()
	type answers struct {
		status          int
		forKey, between string
	}
	var current atomic.Pointer[answers]
	current.Store(&answers{status: http.StatusUnauthorized})
	endpoint := requesttest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var call struct{ Type string }
		_ = json.NewDecoder(r.Body).Decode(&call)
		a := current.Load()
		w.WriteHeader(a.status)
		fmt.Fprint(w, map[string]string{"effects.for_key": a.forKey, "effects.between": a.between}[call.Type])
	}))
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Mapping: keytable.Mapping{Effect: "response.id"}, Configure: func(c *config.Config) {
		if c.Compensation.Observe = c.Region == "b"; c.Region == "a" {
			c.Compensation.Provider.URL, c.Compensation.Provider.Secret = endpoint.URL+"/?token=hush", strings.Repeat("A", 32)
		}
	}})
	e := examine(t, m.A.Config)
	e.expect("a", "provider", doctor.Warning, "make a payment")
	if detail := e.expect("a", "reconcile", doctor.Problem, "the same compensation.provider.secret"); strings.Contains(detail, "hush") {
		t.Errorf("the URL is shown: %s", detail)
	}
	e.expect("b", "trial", doctor.Warning, "compensation.observe is set")
	e.expect("b", "compensation", doctor.Warning, "compensation.observe is true, but false in a")
	e.expect("b", "compensation", doctor.Warning, "compensation.provider is not set, but set in a")

	m.A.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state, status_code, response) VALUES
		('t', 's', 'paid', 'h', 'completed', 201, '{"id": "ch_1"}'), ('t', 's', 'declined', 'h', 'completed', 402, '{"id": "error"}')`)
	m.CatchUp()
	listing := func(key, next string) string {
		return fmt.Sprintf(`{"effects": [{"id": "ch_1", "state": "succeeded", "created": %q, "key": %s}], "next": %s}`, time.Now().Format(time.RFC3339), key, next)
	}
	const none = `{"effects": []}`
	sound := listing(`{"tenant_id": "t", "scope": "s", "key": "paid"}`, "null")
	current.Store(&answers{200, none, none})
	examine(t, m.A.Config).expect("a", "provider", doctor.Warning, `does not yet list "ch_1"`)

	impatient := *m.A.Config
	impatient.Compensation.Provider.SettleAfter = time.Microsecond
	for _, c := range []struct {
		answers
		check string
		level doctor.Level
		words string
	}{
		{answers{200, sound, sound}, "provider", doctor.OK, ""},
		{answers{200, sound, sound}, "reconcile", doctor.OK, ""},
		{answers{200, sound, `{"effects": [], "next": "more"}`}, "reconcile", doctor.OK, ""},
		{answers{404, sound, sound}, "provider", doctor.Problem, "404 Not Found; check compensation.provider.url"},
		{answers{200, "<html>", sound}, "provider", doctor.Problem, `must answer {"effects"`},
		{answers{200, none, sound}, "provider", doctor.Problem, `does not list "ch_1"`},
		{answers{200, sound, none}, "reconcile", doctor.Problem, "does not list ch_1"},
		{answers{200, sound, listing(`{"key": "paid"}`, "null")}, "reconcile", doctor.Problem, `without "tenant_id"`},
		{answers{200, sound, listing(`{"tenant_id": "t", "scope": "s", "key": "PAID"}`, `"more"`)}, "reconcile", doctor.Problem, "another key than its row's"},
	} {
		current.Store(&c.answers)
		examine(t, &impatient).expect("a", c.check, c.level, c.words)
	}
}
