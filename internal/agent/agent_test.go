package agent_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func awaitNotReady(t *testing.T, r *meshtest.Region, reason string) {
	t.Helper()
	wait.NoError(t, "/readyz to say "+reason, func() error {
		body, err := r.Region.Get(t.Context(), "/readyz")
		if err == nil || !strings.Contains(string(body), reason) {
			return fmt.Errorf("got %s (%w)", body, err)
		}
		return nil
	})
	if health := r.Get("/healthz"); health != "ok\n" {
		t.Errorf("/healthz = %q", health)
	}
}

func awaitReady(t *testing.T, r *meshtest.Region) {
	t.Helper()
	wait.NoError(t, "readiness", func() error {
		_, err := r.Region.Get(t.Context(), "/readyz")
		return err
	})
}

func awaitServing(t *testing.T, r *meshtest.Region, want bool) {
	t.Helper()
	wait.Equal(t, "whether /servingz passes", want, func() bool {
		_, err := r.Region.Get(t.Context(), "/servingz")
		return err == nil
	})
}

func TestAgentServesThroughAnOutageAndSaysWhatItWaitsFor(t *testing.T) {
	a := meshtest.New(t, meshtest.Options{Regions: 1, Dedicated: true}).A
	server := a.DB.Server
	restart := func() {
		if err := server.Restart(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	server.Crash()
	a.Launch()
	awaitNotReady(t, a, "connection refused")
	awaitServing(t, a, true)
	a.Stop()

	a.Launch()
	restart()
	awaitNotReady(t, a, "idemesh migrate")
	awaitServing(t, a, false)
	if started := a.Metric("idemesh_started"); started != 0 {
		t.Errorf("idemesh_started = %v while waiting", started)
	}
	a.Migrate()
	awaitReady(t, a)
	if started := a.Metric("idemesh_started"); started != 1 || !strings.Contains(a.Log(), "idemesh migrate") {
		t.Errorf("idemesh_started = %v, and the log is:\n%s", started, a.Log())
	}

	server.Crash()
	awaitNotReady(t, a, "the database does not answer")
	awaitServing(t, a, true)
	restart()
	awaitReady(t, a)
}

func TestRegionThatIsCutOffStaysReadyAndReportsIt(t *testing.T) {
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	m.Cut()
	m.B.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('t', 's', 'k', 'h')")
	wait.For(t, "the status to show the cut", func() bool {
		var status agent.Status
		if err := json.Unmarshal([]byte(m.A.Get(agent.StatusPath)), &status); err != nil {
			t.Fatal(err)
		}
		return !status.Peers[0].WithinSLO && status.Peers[0].Error != ""
	})
	m.A.Get("/readyz")
	if err := m.Compare(t.Context()); err == nil || !strings.Contains(err.Error(), "a has 0 rows") {
		t.Errorf("the comparison of unequal tables gave: %v", err)
	}

	m.Heal()
	m.Converge()
	if applied := m.A.Metric(`idemesh_applied_changes_total{peer="b"}`); applied == 0 {
		t.Error("no applied change was counted")
	}
	if strings.Contains(m.A.Log(), m.A.Config.Secret) {
		t.Error("the log holds the secret")
	}
}

func TestRaceBetweenRegionsLeavesOneChargeAndOneCompensation(t *testing.T) {
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Mapping: keytable.Mapping{Effect: "response"}})
	m.Cut()
	for _, r := range m.Regions {
		r.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('t', 's', 'k', 'h')")
	}
	for _, r := range m.Regions {
		r.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET state = 'completed', status_code = 201, response = to_jsonb($1::text)", "ch_"+r.Name)
	}
	m.Heal()
	m.Converge()
	for r, owes := range map[*meshtest.Region]string{m.A: "duplicate queued plain ch_a", m.B: ""} {
		if stands := pgtest.Value[string](r.DB, "SELECT response #>> '{}' FROM idempotency_keys"); stands != "ch_b" {
			t.Errorf("%s stands in %s", stands, r.Name)
		}
		wait.Equal(t, "what "+r.Name+" owes", owes, func() string {
			return strings.Join(pgtest.Column[string](r.DB, "SELECT concat_ws(' ', kind, state, reason, loser #>> '{row,response}') FROM idemesh.compensations"), "; ")
		})
	}
}

func TestReadOnlyRegionSendsItsLastKeysAndSaysWhyItTakesNoneSlow(t *testing.T) {
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	m.A.Stop()
	for _, r := range m.Regions {
		r.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('t', 's', $1, 'h')", r.Name)
	}
	keys := func(r *meshtest.Region) string {
		return pgtest.Value[string](r.DB, "SELECT string_agg(key, ' ' ORDER BY key) FROM idempotency_keys")
	}
	role := "ALTER ROLE agent IN DATABASE " + m.A.DB.Name
	m.A.DB.Exec(pgtest.Superuser, role+" SET default_transaction_read_only = on")
	m.A.Launch()
	wait.Equal(t, "the keys of b", "a b", func() string { return keys(m.B) })
	awaitNotReady(t, m.A, "read-only")
	if status := m.A.Command("status"); !strings.Contains(status, "has a read-only database") || keys(m.A) != "a" {
		t.Errorf("a has the keys %q, and its status is:\n%s", keys(m.A), status)
	}

	m.A.DB.Exec(pgtest.Superuser, role+" RESET ALL")
	awaitReady(t, m.A)
	m.Converge()
}
