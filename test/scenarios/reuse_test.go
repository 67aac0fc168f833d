package scenarios

import (
	"fmt"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// restart is how an application reuses an expired row that it has not purged.
func (k key) restart() {
	k.DB.Exec(pgtest.App, insertAs+` ON CONFLICT (tenant_id, scope, key) DO UPDATE
		SET state = 'pending', status_code = NULL, response = excluded.response, expires_at = excluded.expires_at
		WHERE idempotency_keys.expires_at <= now()`, k.name, "h", "pending", 0, k.response(""))
}

func runInA(k everywhere)    { k.a.run() }
func runInB(k everywhere)    { k.b.run() }
func failInA(k everywhere)   { k.a.fail() }
func deleteInA(k everywhere) { k.a.delete() }
func deleteInB(k everywhere) { k.b.delete() }
func expireInA(k everywhere) { k.a.expireNow() }
func nothing(everywhere)     {}

// In these histories a and b have heard each other before each step.
var successions = []struct {
	name  string
	steps [3]func(everywhere)
	row   string
}{
	{"failed, then retried in place", [...]func(everywhere){claimInA, failInA, func(k everywhere) { k.b.update("state = 'pending'"); k.b.complete() }}, "completed by b"},
	{"failed with 5xx, then retried in place", [...]func(everywhere){
		claimInA, func(k everywhere) { k.a.update("state = 'failed', status_code = 503") }, func(k everywhere) { k.b.update("state = 'pending'"); k.b.complete() },
	}, "completed by b"},
	{"failed, then deleted and retried", [...]func(everywhere){claimInA, failInA, func(k everywhere) { k.b.delete(); k.b.run() }}, "completed by b"},
	{"released, then retried", [...]func(everywhere){claimInA, deleteInA, runInB}, "completed by b"},
	{"deleted, then rerun elsewhere", [...]func(everywhere){runInA, deleteInA, runInB}, "completed by b"},
	{"deleted and rerun elsewhere", [...]func(everywhere){runInA, deleteInB, runInB}, "completed by b"},
	{"deleted elsewhere, then rerun at home", [...]func(everywhere){runInB, deleteInA, runInB}, "completed by b"},
	{"deleted, and the rerun fails", [...]func(everywhere){runInA, deleteInA, func(k everywhere) { k.b.claim(); k.b.fail() }}, "failed by b"},
	{"shortened, then restarted elsewhere", [...]func(everywhere){runInA, expireInA, func(k everywhere) { k.b.restart(); k.b.complete() }}, "completed by b"},
	{"shortened, then purged and rerun elsewhere", [...]func(everywhere){runInA, expireInA, func(k everywhere) { k.b.delete(); k.b.run() }}, "completed by b"},
	{"shortened and purged, then restarted elsewhere", [...]func(everywhere){
		runInA, func(k everywhere) { k.a.expireNow(); k.a.delete() }, func(k everywhere) { k.b.restart(); k.b.complete() },
	}, "completed by b"},
	{"expired, then restarted", [...]func(everywhere){runBrieflyInA, awaitExpiry, func(k everywhere) { k.b.restart(); k.b.complete() }}, "completed by b"},
	{"expired, purged everywhere, then rerun", [...]func(everywhere){
		runBrieflyInA, func(k everywhere) { awaitExpiry(k); k.a.delete(); k.b.delete() }, runInB,
	}, "completed by b"},
	{"edited elsewhere", [...]func(everywhere){runInA, func(k everywhere) { k.b.update("response = $2", k.b.response("ch_a")) }, nothing}, "completed by b"},
	{"deleted elsewhere", [...]func(everywhere){runInA, deleteInB, nothing}, ""},
	{"edited elsewhere, then deleted at home", [...]func(everywhere){runInA, func(k everywhere) { k.b.update("completed_at = now()") }, deleteInA}, ""},
}

func runBrieflyInA(k everywhere) {
	k.a.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state, response, expires_at)
		VALUES ('shop', 'pay', $1, 'h', 'completed', $2, now() + interval '1 second')`, k.a.name, k.a.response(""))
}

func awaitExpiry(k everywhere) {
	k.a.DB.Exec(pgtest.App, "SELECT pg_sleep_until(expires_at) FROM idempotency_keys"+thisKey, k.a.name)
}

// Region c misses a history from its first, second or third step on, and then
// hears either region's part before the other's.
func TestHistoriesWithoutARaceOweNothingInAnyOrder(t *testing.T) {
	t.Parallel()
	for first := range 2 {
		t.Run(fmt.Sprintf("c hears %c first", 'a'+first), func(t *testing.T) {
			t.Parallel()
			m := meshtest.Start(t, payments(3, longLease))
			name := func(history string, heard int) string { return fmt.Sprintf("%s, cut after %d steps", history, heard) }
			// Histories start staggered, so that one cut falls at a different step of each.
			for round := -2; round < 3; round++ {
				if round == 0 {
					m.CatchUp()
					m.Path(m.C, m.A).Cut()
					m.Path(m.C, m.B).Cut()
				}
				for heard := range 3 {
					for _, s := range successions {
						if step := round + heard; step >= 0 && step < len(s.steps) {
							s.steps[step](keyIn(m, name(s.name, heard)))
						}
					}
				}
				m.CatchUp(m.A, m.B)
			}
			hearInTurn(t, m, m.C, m.Regions[first], m.Regions[1-first])
			m.CatchUp()
			m.Converge()
			expectNoVerdicts(t, m)
			for heard := range 3 {
				for _, s := range successions {
					t.Run(name(s.name, heard), func(t *testing.T) { ending{row: s.row}.check(t, m, name(s.name, heard)) })
				}
			}
		})
	}
}

func TestInsertRacingADeleteOwesNothingInAnyOrder(t *testing.T) {
	t.Parallel()
	options := payments(3, longLease)
	options.Dedicated = true // An open transaction would delay other tests' slots.
	m := meshtest.Start(t, options)
	for first := range 2 {
		var names []string
		m.Path(m.C, m.A).Cut()
		m.Path(m.C, m.B).Cut()
		for _, isolation := range []string{"READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"} {
			k := keyIn(m, fmt.Sprint(isolation, first))
			names = append(names, k.a.name)
			k.a.run()
			m.B.Hear(m.A)
			insertDuringDelete(t, k.b, isolation)
		}
		hearInTurn(t, m, m.C, m.Regions[first], m.Regions[1-first])
		m.CatchUp()
		for _, name := range names {
			ending{row: "completed by b"}.check(t, m, name)
		}
	}
	expectNoVerdicts(t, m)
}

// insertDuringDelete begins the insert while the delete is not yet committed.
func insertDuringDelete(t *testing.T, k key, isolation string) {
	t.Helper()
	deleting, err := k.DB.Connect(pgtest.App).Begin(t.Context())
	must(t, err)
	_, err = deleting.Exec(t.Context(), "DELETE FROM idempotency_keys"+thisKey, k.name)
	must(t, err)

	inserter, inserted := k.DB.Connect(pgtest.App), make(chan error, 1)
	_, err = inserter.Exec(t.Context(), "SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL "+isolation)
	must(t, err)
	pid := inserter.PgConn().PID()
	go func() {
		_, err := inserter.Exec(t.Context(), insertAs, k.name, "h", "completed", 201, k.response(""))
		inserted <- err
	}()
	wait.Equal(t, "the insert to wait", 1, func() int { return count(k.region, "pg_locks WHERE pid = $1 AND NOT granted", pid) })
	must(t, deleting.Commit(t.Context()))
	must(t, <-inserted)
}

func TestOneWriteDoesNotEcho(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, payments(3, longLease))
	k := keyIn(m, "k")
	k.a.claim()
	m.CatchUp()
	k.a.complete()
	m.CatchUp()
	activity := func(r *region) string {
		return fmt.Sprint(text(r, "SELECT xmin::text || ctid::text FROM idempotency_keys"), " after ", r.Metric("idemesh_applied_changes_total"))
	}
	var before []string
	for _, r := range m.Regions {
		before = append(before, activity(r))
	}
	// An echo would have gone round the mesh by then.
	for range 3 {
		m.CatchUp()
	}
	for i, r := range m.Regions {
		expect(t, "the row version and applied changes in "+r.Name, activity(r), before[i])
		expect(t, "changes applied in "+r.Name, r.Metric("idemesh_applied_changes_total"), []float64{0, 2, 2}[i])
		expect(t, "keys that wait in "+r.Name, count(r, "idemesh.ledger WHERE forget IS NOT NULL OR waits IS NOT NULL"), 0)
	}
}
