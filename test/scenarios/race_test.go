package scenarios

import (
	"slices"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const aLostToB = "duplicate queued plain: a lost to b"

func claimInA(k everywhere) { k.a.claim() }

var races = []struct {
	name string
	// shared reaches every region before the links are cut.
	shared, apart func(everywhere)
	want          ending
}{
	{
		name:  "a completed row beats a later failure",
		apart: func(k everywhere) { k.a.run(); k.b.claim(); k.b.fail() },
		want:  ending{row: "completed by a"},
	},
	{
		name:  "a beaten failure that answered 5xx is in doubt",
		apart: func(k everywhere) { k.a.run(); k.b.claim(); k.b.update("state = 'failed', status_code = 502") },
		want:  ending{row: "completed by a", b: "in_doubt held server_error: b lost to a"},
	},
	{
		name:  "the later of two completions stands",
		apart: func(k everywhere) { k.a.run(); k.b.run() },
		want:  ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
	},
	{
		name:  "the later start stands though it completed first",
		apart: func(k everywhere) { k.a.claim(); k.b.run(); k.a.complete() },
		want:  ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
	},
	{
		name:  "the last of three completions stands",
		apart: func(k everywhere) { k.c.run(); k.a.run(); k.b.run() },
		want: ending{
			row: "completed by b", conflicts: "duplicate; duplicate",
			a: "duplicate held more_than_two: a lost to b", c: "duplicate held more_than_two: c lost to b",
		},
	},
	{
		name:  "different requests are a payload mismatch",
		apart: func(k everywhere) { k.a.store(result{hash: "ten"}); k.b.store(result{hash: "twenty"}) },
		want:  ending{row: "completed by b", conflicts: "payload_mismatch", a: "payload_mismatch held different_request: a lost to b"},
	},
	{
		name: "three different requests are two payload mismatches",
		apart: func(k everywhere) {
			k.a.store(result{hash: "ten"})
			k.b.store(result{hash: "twenty"})
			k.c.store(result{hash: "thirty"})
		},
		want: ending{
			row: "completed by c", conflicts: "payload_mismatch; payload_mismatch",
			a: "payload_mismatch held different_request: a lost to c", b: "payload_mismatch held different_request: b lost to c",
		},
	},
	{
		name:  "one effect is a conflict that owes nothing",
		apart: func(k everywhere) { k.a.store(result{charge: "x"}); k.b.store(result{charge: "x"}) },
		want:  ending{row: "completed by b", conflicts: "same_effect"},
	},
	{
		name: "one effect in three regions owes nothing",
		apart: func(k everywhere) {
			k.a.store(result{charge: "x"})
			k.b.store(result{charge: "x"})
			k.c.store(result{charge: "x"})
		},
		want: ending{row: "completed by c", conflicts: "same_effect; same_effect"},
	},
	{
		name:  "a missing effect is held",
		apart: func(k everywhere) { k.a.run(); k.a.update("response = response - 'charge'"); k.b.run() },
		want:  ending{row: "completed by b", conflicts: "duplicate", a: "duplicate held effect_missing: a lost to b"},
	},
	{
		name:   "a completion outlives a timeout elsewhere",
		shared: claimInA,
		apart:  func(k everywhere) { k.a.complete(); k.b.fail() },
		want:   ending{row: "completed by a"},
	},
	{
		name:   "a completion outlives an earlier timeout elsewhere",
		shared: claimInA,
		apart:  func(k everywhere) { k.b.fail(); k.a.complete() },
		want:   ending{row: "completed by a"},
	},
	{
		name:   "a completion outlives the deletion of its pending row",
		shared: claimInA,
		apart:  func(k everywhere) { k.a.complete(); k.b.delete() },
		want:   ending{row: "completed by a"},
	},
	{
		name:   "a rerun after a reaper is a duplicate of the run that was not dead",
		shared: claimInA,
		apart:  func(k everywhere) { k.a.complete(); k.b.delete(); k.b.run() },
		want:   ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
	},
	{
		name:   "a webhook that completes the row after its handler is held",
		shared: claimInA,
		apart:  func(k everywhere) { k.a.complete(); k.b.complete() },
		want:   ending{row: "completed by b", conflicts: "duplicate", a: "duplicate held taken_over: a lost to b"},
	},
	{
		name:   "a webhook that completes the row before its handler is held",
		shared: claimInA,
		apart:  func(k everywhere) { k.b.complete(); k.a.complete() },
		want:   ending{row: "completed by b", conflicts: "duplicate", a: "duplicate held taken_over: a lost to b"},
	},
	{
		name:  "a success beaten by a stored refusal is held",
		apart: func(k everywhere) { k.a.store(result{}); k.b.store(result{status: 402}) },
		want:  ending{row: "completed by b", conflicts: "duplicate", a: "duplicate held error_status: a lost to b"},
	},
	{
		name: "of effects x, y, x only y is owed, and held",
		apart: func(k everywhere) {
			k.a.store(result{charge: "x"})
			k.b.store(result{charge: "y"})
			k.c.store(result{charge: "x"})
		},
		want: ending{row: "completed by c", conflicts: "same_effect; duplicate", b: "duplicate held more_than_two: b lost to c"},
	},
	{
		name:  "a deleted winner holds the item",
		apart: func(k everywhere) { k.a.run(); k.b.run(); k.b.delete() },
		want:  ending{conflicts: "duplicate", a: "duplicate held winner_deleted: a lost to b"},
	},
	{
		name:  "a deleted loser is still owed",
		apart: func(k everywhere) { k.a.run(); k.b.run(); k.a.delete() },
		want:  ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
	},
	{
		name:  "a loser purged at its expiry is still owed",
		apart: func(k everywhere) { k.a.run(); k.b.run(); k.a.expireNow(); k.a.delete() },
		want:  ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
	},
	{
		name:  "a loser deleted before the winner ran is held",
		apart: func(k everywhere) { k.a.run(); k.a.delete(); k.b.run() },
		want:  ending{row: "completed by b", conflicts: "duplicate", a: "duplicate held loser_ended_first: a lost to b"},
	},
	{
		name:  "editing the loser does not make it the winner",
		apart: func(k everywhere) { k.a.run(); k.b.run(); k.a.update("expires_at = expires_at + interval '9 days'") },
		want:  ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
	},
	{
		name:  "completing the loser again does not make it the winner",
		apart: func(k everywhere) { k.a.run(); k.b.run(); k.a.complete() },
		want:  ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
	},
}

func TestRacesEndAlikeWhicheverPeerIsHeardFirst(t *testing.T) {
	t.Parallel()
	for _, order := range []string{"forwards", "backwards"} {
		t.Run(order, func(t *testing.T) {
			t.Parallel()
			m := meshtest.Start(t, payments(3, longLease))
			for _, race := range races {
				if race.shared != nil {
					race.shared(keyIn(m, race.name))
				}
			}
			m.CatchUp()
			m.CutFeeds()
			for _, race := range races {
				race.apart(keyIn(m, race.name))
			}
			peers := slices.Clone(m.Regions)
			if order == "backwards" {
				slices.Reverse(peers)
			}
			for _, r := range m.Regions {
				hearInTurn(t, m, r, peers...)
			}
			m.CatchUp()
			m.Converge()
			for _, race := range races {
				t.Run(race.name, func(t *testing.T) { race.want.check(t, m, race.name) })
			}
		})
	}
}

func TestLoserEditedInAThirdRegionStillLoses(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, payments(3, longLease))
	k := keyIn(m, "k")
	m.Isolate(m.B)
	k.a.run()
	k.b.run()
	m.C.Hear(m.A)
	expect(t, "rows edited in c", k.c.update("expires_at = expires_at + interval '9 days'"), 1)
	m.Heal()
	m.CatchUp()
	ending{row: "completed by b", conflicts: "duplicate", a: aLostToB}.check(t, m, "k")
}

func TestRaceIsOwedThoughBothRowsExpiredAndWerePurgedBeforeHealing(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, payments(2, longLease))
	k := keyIn(m, "k")
	m.CutFeeds()
	k.a.run()
	k.b.run()
	for _, side := range []key{k.a, k.b} {
		side.expireNow()
		expect(t, "rows purged", side.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE expires_at < now()"), 1)
	}
	m.Heal()
	m.CatchUp()
	for _, r := range m.Regions {
		// The winner may have arrived before its expiry did, and then waits for the next purge.
		r.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE expires_at < now()")
		wait.Equal(t, r.Name+" to forget the key", 0, func() int { return count(r, "idemesh.ledger") })
	}
	ending{conflicts: "duplicate", a: aLostToB}.check(t, m, "k")
}

func TestReopeningEndsTheResultAndStartsAnExecution(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, payments(2, longLease))
	once, twice := keyIn(m, "once"), keyIn(m, "twice")
	once.a.run()
	twice.a.run()
	m.CatchUp()
	once.b.update("state = 'pending'")
	once.b.complete()

	// One database would have let only one of these two reopen the row.
	m.Cut()
	for _, h := range []key{twice.a, twice.b} {
		h.update("state = 'pending'")
		h.complete()
	}
	m.Heal()
	m.CatchUp()
	ending{row: "completed by b"}.check(t, m, "once")
	ending{row: "completed by b", conflicts: "duplicate", a: aLostToB}.check(t, m, "twice")
}
