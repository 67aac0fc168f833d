//go:build long

package faults

import (
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestSlotThatPostgres18InvalidatesForIdlenessKeepsNoWALLong(t *testing.T) {
	t.Setenv("IDEMESH_POSTGRES_VERSION", "18")
	installation, err := pgserver.Find(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Postgres: pgserver.Options{Installation: installation}})
	m.A.Stop()
	complete(m.A, "k", 100)
	m.A.DB.Exec(pgtest.Superuser, "ALTER SYSTEM SET idle_replication_slot_timeout = 1")
	m.A.DB.Exec(pgtest.Superuser, "SELECT pg_reload_conf()")
	wait.Equal(t, "invalidated slots", 1, func() int {
		m.A.DB.Exec(pgtest.Superuser, "CHECKPOINT")
		return count(m.A, "pg_replication_slots WHERE invalidation_reason = 'idle_timeout'")
	})
	status, err := replicate.ReadStatus(t.Context(), m.A.DB.Pool(pgtest.Agent), 0)
	if err != nil || len(status.Slots) != 1 || status.Slots[0].RetainedBytes != 0 {
		t.Errorf("the slots are %+v (%v)", status.Slots, err)
	}
	if findings, _, _ := m.A.TryCommand("doctor"); !strings.Contains(findings, "idle_replication_slot_timeout is 1s") {
		t.Errorf("doctor says:\n%s", findings)
	}
	m.A.Start()
	m.Converge()
}
