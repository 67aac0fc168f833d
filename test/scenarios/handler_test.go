package scenarios

import (
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestRunningHandlerKeepsItsRow(t *testing.T) {
	t.Parallel()
	aCompleted := func(k everywhere) { k.a.run(); k.b.claim() }
	bothPending := func(k everywhere) { k.a.claim(); k.b.claim() }
	cases := []struct {
		name  string
		apart func(everywhere)
		// The regions hear each other before first, and again before second.
		first, second func(everywhere)
		want          ending
	}{
		{
			name: "it completes", apart: aCompleted, first: func(k everywhere) { k.b.complete() },
			want: ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
		},
		{
			name: "it completes if still pending", apart: aCompleted, first: func(k everywhere) { k.b.completeIfPending() },
			want: ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
		},
		{name: "it fails", apart: aCompleted, first: func(k everywhere) { k.b.fail() }, want: ending{row: "completed by a"}},
		{name: "it deletes", apart: aCompleted, first: func(k everywhere) { k.b.delete() }, want: ending{row: "completed by a"}},
		{
			name: "the earlier of two claims is released", apart: bothPending,
			first: func(k everywhere) { k.a.delete() }, second: func(k everywhere) { k.b.completeIfPending() },
			want: ending{row: "completed by b"},
		},
		{
			name: "the later of two claims is released", apart: bothPending,
			first: func(k everywhere) { k.b.delete() }, second: func(k everywhere) { k.a.completeIfPending() },
			want: ending{row: "completed by a"},
		},
		{
			name: "both claims complete", apart: bothPending,
			first: func(k everywhere) { k.a.completeIfPending() }, second: func(k everywhere) { k.b.completeIfPending() },
			want: ending{row: "completed by b", conflicts: "duplicate", a: aLostToB},
		},
	}
	m := meshtest.Start(t, payments(3, longLease))
	m.CutFeeds()
	for _, c := range cases {
		c.apart(keyIn(m, c.name))
	}
	m.Heal()
	m.CatchUp()
	for _, c := range cases {
		expect(t, c.name+": the row under b's handler", keyIn(m, c.name).b.row(), "pending by b")
		c.first(keyIn(m, c.name))
	}
	m.CatchUp()
	for _, c := range cases {
		if c.second != nil {
			c.second(keyIn(m, c.name))
		}
	}
	m.CatchUp()
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) { c.want.check(t, m, c.name) })
	}
}

func TestHandlerFinishesThoughAnotherRegionReapedItsRow(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, payments(2, longLease))
	k := keyIn(m, "k")
	m.CutFeeds()
	k.a.claim()
	k.b.claim()
	m.Heal()
	k.b.delete()
	m.CatchUp()
	expect(t, "the row that b's reaper finds", k.b.row(), "pending by a")
	k.b.delete()
	m.CatchUp()
	expect(t, "rows that a's handler completes", k.a.completeIfPending(), 1)
	m.CatchUp()
	ending{row: "completed by a"}.check(t, m, "k")
}

func TestHandlerPastItsLeaseIsInDoubt(t *testing.T) {
	t.Parallel()
	cases := []struct {
		name     string
		late     func(key)
		evidence string
	}{
		{"it never settles", func(key) {}, ""},
		{"it completes", key.complete, "update completed ch_b"},
		{"it fails", key.fail, "update failed ch_a"},
		{"it deletes", key.delete, "delete"},
		// No row matches, so the WAL has nothing: the item stands without evidence.
		{"it completes if still pending", func(k key) { k.completeIfPending() }, ""},
	}
	const doubt = "in_doubt held lease_expired: b lost to a"
	m := meshtest.Start(t, payments(3, shortLease))
	m.CutFeeds()
	for _, c := range cases {
		k := keyIn(m, c.name)
		k.a.run()
		k.b.claim()
	}
	m.Heal()
	for _, c := range cases {
		k := keyIn(m, c.name).b
		wait.Equal(t, "the lease to end", doubt, k.owed)
		c.late(k)
	}
	m.CatchUp()
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			ending{row: "completed by a", b: doubt}.check(t, m, c.name)
			expect(t, "the evidence", text(m.B, `
				SELECT concat_ws(' ', e.operation, e.row->>'state', e.row->'response'->>'charge')
				FROM idemesh.evidence e JOIN idemesh.compensations c ON c.id = e.compensation_id
				WHERE c.key->>'key' = $1`, c.name), c.evidence)
		})
	}
}

func TestKeyWhoseRunInDoubtWasDismissed(t *testing.T) {
	t.Parallel()
	const doubt = "lease_expired: b lost to a"
	reopened, gone := ending{row: "completed by a", b: "in_doubt held " + doubt}, ending{b: "in_doubt dismissed " + doubt}
	cases := []struct {
		name string
		then func(everywhere)
		want ending
	}{
		{"a late result leaves the winner standing, and reopens the item", func(k everywhere) { k.b.complete() }, reopened},
		{"so does a late failure", func(k everywhere) { k.b.fail() }, reopened},
		{"the dead claim does not come back when the paid key is deleted", deleteInA, gone},
	}
	m := meshtest.Start(t, payments(2, shortLease))
	m.CutFeeds()
	for _, c := range cases {
		k := keyIn(m, c.name)
		k.a.run()
		k.b.claim()
	}
	m.Heal()
	for _, c := range cases {
		k := keyIn(m, c.name)
		wait.Equal(t, "the lease to end", reopened.b, k.b.owed)
		m.B.Command("compensations", "dismiss", text(m.B, "SELECT id::text FROM idemesh.compensations WHERE key->>'key' = $1", c.name))
		c.then(k)
	}
	m.Converge()
	for _, c := range cases {
		wait.Equal(t, c.name, c.want.b, keyIn(m, c.name).b.owed)
		t.Run(c.name, func(t *testing.T) { c.want.check(t, m, c.name) })
	}
}

func TestNoCompletionGoesUnreportedWhenLeasesEnd(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, payments(2, shortLease))
	met, reaped := keyIn(m, "met"), keyIn(m, "reaped")
	reaped.a.claim()
	m.CatchUp()
	m.CutFeeds()
	reaped.b.delete()
	met.a.claim()
	met.b.claim()
	m.Heal()
	wait.Equal(t, "the reaped claim", "in_doubt held lease_expired: a lost to nobody", reaped.a.owed)
	wait.Equal(t, "the displaced claim", "in_doubt held lease_expired: a lost to b", met.a.owed)

	// The late handler of a writes over b's claim, which b's handler completes too.
	// That write looks like a takeover, so it is the last to start, and a person decides.
	m.CutFeeds()
	met.a.complete()
	met.b.complete()
	m.Heal()
	m.CatchUp()
	ending{
		row: "completed by a", conflicts: "duplicate",
		a: "in_doubt held lease_expired: a lost to a", b: "duplicate held taken_over: b lost to a",
	}.check(t, m, "met")
}

func TestWebhookElsewhereSettlesAClaimWithoutDoubt(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, payments(2, shortLease))
	k := keyIn(m, "k")
	k.a.claim()
	m.CatchUp()
	k.b.complete()
	wait.Equal(t, "the lease to end", "completed by b", k.a.row)
	m.CatchUp()
	expectNoVerdicts(t, m)
}
