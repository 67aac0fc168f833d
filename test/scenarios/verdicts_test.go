package scenarios

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const relockAfter = time.Duration(crdt.RelockAfter) * time.Microsecond

// lock is a takeover that leaves the state as it is.
func (k key) lock() { k.update("created_at = clock_timestamp()") }

// lockLater is a lock that comes too long after the claim to be part of it.
func (k key) lockLater() {
	time.Sleep(relockAfter)
	k.lock()
}

func (k key) accept() { k.store(result{status: 202}) }

// history is what happens to one key: with the regions in touch, then apart, then in touch again.
type history struct {
	name                  string
	before, apart, healed func(everywhere)
	want                  ending
}

func play(t *testing.T, m *mesh, histories []history) {
	step := func(part func(history) func(everywhere)) {
		for _, h := range histories {
			if write := part(h); write != nil {
				write(keyIn(m, h.name))
			}
		}
	}
	step(func(h history) func(everywhere) { return h.before })
	m.CatchUp()
	m.CutFeeds()
	step(func(h history) func(everywhere) { return h.apart })
	m.Heal()
	m.CatchUp()
	step(func(h history) func(everywhere) { return h.healed })
	m.CatchUp()
	for _, h := range histories {
		t.Run(h.name, func(t *testing.T) { h.want.check(t, m, h.name) })
	}
}

func TestLastAttemptToStartStands(t *testing.T) {
	t.Parallel()
	play(t, meshtest.Start(t, payments(2, longLease)), []history{
		{
			name: "the abandoned attempt finishes last", apart: func(k everywhere) { k.a.claim(); k.b.run(); k.a.complete() },
			want: ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
		},
		{
			name: "it finishes after the regions have met", apart: func(k everywhere) { k.a.claim(); k.b.run() },
			healed: func(k everywhere) { k.a.completeIfPending() },
			want:   ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
		},
		{
			name: "a failure is retried in place", apart: func(k everywhere) {
				k.b.claim()
				k.b.fail()
				k.a.claim()
				k.b.update("state = 'pending'")
				k.b.complete()
				k.a.complete()
			},
			want: ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
		},
		{
			name: "a job completes the attempt that was given up as failed", apart: func(k everywhere) { k.a.claim(); k.a.fail(); k.b.run(); k.a.complete() },
			want: ending{row: "completed by a", conflicts: "duplicate", b: "duplicate held taken_over: b lost to a"},
		},
		{
			name: "a third attempt takes the lock of the first", apart: func(k everywhere) { k.a.claim(); k.b.run(); k.a.lockLater(); k.a.complete() },
			want: ending{row: "completed by b", conflicts: "duplicate", a: "duplicate held relocked: a lost to b"},
		},
		{
			name: "but had completed before its rival began", apart: func(k everywhere) { k.a.claim(); k.a.lockLater(); k.a.complete(); k.b.run() },
			want: ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
		},
	})
}

func TestRetryThatResumesItsOwnRegionsRowByAStepIsHeld(t *testing.T) {
	t.Parallel()
	options := payments(2, longLease)
	options.DDL = `CREATE TABLE idempotency_keys (key text PRIMARY KEY, state text NOT NULL DEFAULT 'started', charge text)`
	options.Mapping = keytable.Mapping{Key: []string{"key"}, Effect: "charge", TTL: time.Hour,
		State: keytable.States{Column: "state", Pending: []string{"started", "retrying"}, Completed: []string{"done"}}}
	m := meshtest.Start(t, options)
	m.CutFeeds()
	m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (key) VALUES ('k')")
	m.B.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('k', 'done', 'ch_b')")
	time.Sleep(relockAfter)
	m.A.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET state = 'retrying'")
	m.A.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET state = 'done', charge = 'ch_a'")
	m.Heal()
	wait.Equal(t, "owed by a", "held relocked", func() string {
		return text(m.A, "SELECT coalesce(max(state || ' ' || reason), '') FROM idemesh.compensations")
	})
}

func TestAnyChangeTakesOverAnUnfinishedRow(t *testing.T) {
	t.Parallel()
	options := payments(2, longLease)
	options.Mapping.Local = []string{"completed_at"}
	m := meshtest.Start(t, options)
	claimed := func(k everywhere) { k.a.claim() }
	chargedTwice := ending{row: "completed by b", conflicts: "duplicate", a: "duplicate held taken_over: a lost to b"}
	play(t, m, []history{
		{
			name: "the first run had completed", before: claimed, apart: func(k everywhere) { k.a.complete(); k.b.lock() },
			healed: func(k everywhere) { k.b.complete() }, want: chargedTwice,
		},
		{
			name: "and the update is guarded", before: claimed, apart: func(k everywhere) { k.a.complete(); k.b.lock() },
			healed: func(k everywhere) { k.b.completeIfPending() }, want: chargedTwice,
		},
		{
			name: "a duplicate only finds the row busy", before: claimed, apart: func(k everywhere) { k.b.update("key = key"); k.a.complete() },
			want: ending{row: "completed by a"},
		},
		{
			name: "or writes a local column", before: claimed, apart: func(k everywhere) { k.b.update("completed_at = now()"); k.a.complete() },
			want: ending{row: "completed by a"},
		},
	})
}

func TestRequestResumedElsewhereOwesNothing(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, payments(3, shortLease))
	resumed, abandoned := keyIn(m, "resumed"), keyIn(m, "abandoned")
	resumed.a.claim()
	abandoned.a.claim()
	// Each region takes the row once the one before has let it go, and the first takes it back.
	for _, turn := range []struct {
		k    key
		from string
	}{{resumed.b, "a"}, {resumed.c, "b"}, {resumed.a, "c"}, {abandoned.b, "a"}} {
		wait.Equal(t, "the row of "+turn.from, turn.from, func() string {
			return text(turn.k.region, "SELECT response->>'by' FROM idempotency_keys"+thisKey, turn.k.name)
		})
		turn.k.update("response = jsonb_build_object('by', $2::text)", turn.k.Name)
	}
	resumed.a.complete()
	abandoned.b.delete()
	wait.Equal(t, "the run that nobody finished", "in_doubt held lease_expired: a lost to nobody", abandoned.a.owed)
	m.Converge()
	m.CatchUp()
	ending{row: "completed by a"}.check(t, m, "resumed")
}

// One database would have given the lock to only one of them.
func TestRunThatRetookItsOwnRowIsNotFinishedByAnother(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, payments(2, shortLease))
	k := keyIn(m, "retaken twice")
	k.a.claim()
	m.CatchUp()
	m.CutFeeds()
	k.a.lockLater()
	k.b.lock()
	k.b.complete()
	m.Heal()
	wait.Equal(t, "the run that never reported", "in_doubt held lease_expired: a lost to b", k.a.owed)
}

func TestProvisionalAnswerHoldsItsItem(t *testing.T) {
	t.Parallel()
	options := payments(2, longLease)
	configure := options.Configure
	options.Configure = func(c *config.Config) {
		configure(c)
		c.Compensation.DeliverHeld = []string{"payload_mismatch", "error_status"}
	}
	both := func(k everywhere) { k.a.accept(); k.b.accept() }
	provisional := ending{row: "completed by b", conflicts: "duplicate", a: "duplicate held provisional: a lost to b"}
	play(t, meshtest.Start(t, options), []history{
		{name: "neither is final", apart: both, want: provisional},
		{name: "only the winner is final", apart: both, healed: func(k everywhere) { k.b.update("status_code = 201") }, want: provisional},
		{
			name: "both are final", apart: func(k everywhere) { both(k); k.a.complete() }, healed: func(k everywhere) { k.b.complete() },
			want: ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
		},
		{
			name: "the loser's answer is written over the winner's", apart: both, healed: func(k everywhere) { k.a.complete() },
			want: ending{row: "completed by a", conflicts: "same_effect; duplicate", b: "duplicate held effect_changed: b lost to a"},
		},
		{
			name: "the requests differ", apart: func(k everywhere) { k.a.store(result{status: 202, hash: "other"}); k.b.accept() },
			want: ending{row: "completed by b", conflicts: "payload_mismatch", a: "payload_mismatch held provisional: a lost to b"},
		},
	})
}

func TestOverwrittenEffectIsReported(t *testing.T) {
	t.Parallel()
	ran := func(k everywhere) { k.a.run() }
	m := meshtest.Start(t, payments(2, longLease))
	play(t, m, []history{
		{
			name: "in another region", before: ran, apart: func(k everywhere) { k.b.complete() },
			want: ending{row: "completed by b", conflicts: "duplicate", a: "duplicate held effect_changed: a lost to b"},
		},
		{
			name: "in its own", before: ran, apart: func(k everywhere) { k.a.update(completion, k.a.response("ch_again")) },
			want: ending{row: "completed by a", conflicts: "duplicate", a: "duplicate held effect_changed: a lost to a"},
		},
		{
			name: "but not an edit beside it", before: ran, apart: func(k everywhere) { k.b.update(`response = response || '{"note": 1}'`) },
			want: ending{row: "completed by a"},
		},
		{
			name: "nor its removal", before: ran, apart: func(k everywhere) { k.b.update(`response = response - 'charge'`) },
			want: ending{row: "completed by a"},
		},
		{
			name: "nor a job that became a charge", before: func(k everywhere) { k.a.accept() }, apart: func(k everywhere) { k.b.complete() },
			want: ending{row: "completed by b"},
		},
	})

	// The winner once named the loser's effect, so a client may hold that answer.
	k := keyIn(m, "shared, and then replaced")
	m.CutFeeds()
	k.a.run()
	k.b.claim()
	k.b.update(completion, k.a.response(""))
	k.b.complete()
	m.Heal()
	wait.Equal(t, "owed by a", "duplicate held more_than_two: a lost to b", k.a.owed)
}

func TestReleaseLeavesAnotherRegionsFailure(t *testing.T) {
	t.Parallel()
	failed := func(k everywhere) {
		k.a.claim()
		k.a.update("state = 'failed', status_code = 500")
		k.b.claim()
	}
	play(t, meshtest.Start(t, payments(2, longLease)), []history{
		{name: "a release", apart: failed, healed: func(k everywhere) { k.b.delete() }, want: ending{row: "failed by a"}},
		{name: "a failure, deleted", apart: failed, healed: func(k everywhere) { k.b.fail(); k.b.delete() }, want: ending{row: "failed by a"}},
	})
}

func TestOperatorsReleaseEndsEveryFailure(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, payments(2, longLease))
	k := keyIn(m, "k")
	m.CutFeeds()
	for _, k := range []key{k.a, k.b} {
		k.claim()
		k.fail()
	}
	m.Heal()
	m.CatchUp()
	m.A.Command("keys", "release", "shop", "pay", "k")
	m.CatchUp()
	ending{}.check(t, m, "k")
}

func TestClaimOnAnExpiredFailureReplicates(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, adopting("CREATE TABLE tries (token text PRIMARY KEY, state text NOT NULL, expires_at timestamptz NOT NULL)",
		keytable.Mapping{Name: "tries", Key: []string{"token"}}))
	m.A.DB.Exec(pgtest.App, "INSERT INTO tries SELECT unnest('{a,b}'::text[]), 'pending', now() + '1 day'")
	m.CatchUp()
	m.A.DB.Exec(pgtest.App, "UPDATE tries SET state = 'failed', expires_at = now()")
	for _, r := range m.Regions {
		wait.Equal(t, "the failures to be past the horizon", 2, func() int { return count(r, "idemesh.ledger WHERE expiry < idemesh.horizon()") })
	}
	for _, r := range m.Regions {
		r.DB.Exec(pgtest.App, "UPDATE tries SET state = 'pending' WHERE token = $1", r.Name)
	}
	m.CatchUp()
	for _, r := range m.Regions {
		expect(t, "claims in "+r.Name, count(r, "tries WHERE state = 'pending'"), 2)
	}
	expectNoVerdicts(t, m)
}

func TestExecutionThatCompletesAgainAfterARestore(t *testing.T) {
	t.Parallel()
	options := payments(2, longLease)
	options.Dedicated = true
	m := meshtest.Start(t, options)
	raced, alone, same := keyIn(m, "raced"), keyIn(m, "alone"), keyIn(m, "same")
	m.CutFeeds()
	for _, k := range []key{raced.a, alone.a, same.a} {
		k.claim()
	}
	backup := t.TempDir()
	must(t, m.A.DB.Server.Backup(t.Context(), backup))
	for _, k := range []key{raced.a, alone.a, same.a} {
		k.complete()
	}
	raced.b.run()
	m.Heal()
	m.CatchUp()

	m.CutFeeds()
	must(t, m.A.DB.Server.Restore(t.Context(), backup))
	// A recovery job asks the provider about two keys, and runs the third again.
	raced.a.completeIfPending()
	same.a.completeIfPending()
	alone.a.update(completion, alone.a.response("ch_again"))
	m.Heal()
	m.Converge()
	m.CatchUp()
	ending{row: "completed by a"}.check(t, m, "same")
	ending{row: "completed by a", conflicts: "duplicate", a: "duplicate held completed_twice: a lost to a"}.check(t, m, "alone")
	expect(t, "the second charge", text(m.A, "SELECT loser->'row'->'response'->>'charge' FROM idemesh.compensations WHERE key->>'key' = 'alone'"), "ch_again")
	expect(t, "the row of the race", raced.a.row(), "completed by b")
	expect(t, "owed by b", raced.b.owed(), "")
	expect(t, "items for the race", count(m.A, "idemesh.compensations WHERE key->>'key' = 'raced'"), 1)
}
