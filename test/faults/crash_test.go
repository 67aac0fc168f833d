package faults

import (
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestAgentKilledBeforeItSavedItsPositionOwesNothingTwice(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Processes: true})
	m.Cut()
	complete(m.A, "race", 1)
	complete(m.B, "race", 1)
	m.Heal()
	wait.Equal(t, "the compensation", 1, func() int { return items(m.A) })
	m.A.Kill()
	m.A.DB.Exec(pgtest.Owner, "UPDATE idemesh.peers SET own_seq = 0, all_seq = 0")
	m.A.DB.Exec(pgtest.Owner, "UPDATE idemesh.compensations SET state = 'done'")

	m.A.Start()
	m.Converge()
	expect(t, "the key came again", m.A.Metric("idemesh_applied_changes_total") > 0, true)
	expect(t, "items in a", count(m.A, "idemesh.compensations"), 1)
	expect(t, "items in a that are not done", count(m.A, "idemesh.compensations WHERE state <> 'done'"), 0)
	expect(t, "items in b", count(m.B, "idemesh.compensations"), 0)
	expect(t, "resyncs", resyncs(m.A, m.B), 1)
}

func TestEitherPostgresCrashingLosesNothing(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	m.Cut()
	complete(m.A, "race", 50)
	complete(m.B, "race", 50)
	stop := trickle(t, m.A, m.B)
	m.Heal()
	for _, victim := range []*region{m.A, m.B, m.A} {
		awaitTrickle(t, m.A, m.B)
		awaitTrickle(t, m.B, m.A)
		victim.DB.Server.Crash()
		must(t, victim.DB.Server.Restart(t.Context()))
	}
	completed := stop()
	m.Converge()
	expectCompleted(t, completed, m.A, m.B)
	expect(t, "duplicates owed by a", count(m.A, "idemesh.compensations WHERE reason = 'effect_missing'"), 50)
	expect(t, "duplicates owed by b", count(m.B, "idemesh.compensations WHERE kind = 'duplicate'"), 0)
	expect(t, "resyncs", resyncs(m.A, m.B)+resyncs(m.B, m.A), 2)
}
