package delivery_test

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestConfigurationOptsInHeldItemsAndLateWritesStillCountSlow(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, nil)
	s := start(t, r, meshtest.Options{Configure: func(c *config.Config) {
		c.Lease, c.Compensation.DeliverHeld = 100*time.Millisecond, []string{"in_doubt"}
	}})
	s.chargeTwice("other")
	s.A.DB.Exec(pgtest.Agent, `INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, keep_until)
		VALUES ('inherited', 'in_doubt', 'held', 'region_removed', '{}', '{t,s,inherited}', '{}', 0)`)
	s.CutFeeds()
	s.A.DB.Exec(pgtest.App, insertPending, "lost")
	charge(s.B, "h", "lost")
	s.Heal()
	s.await("lost", "done lease_expired")
	equal(t, "approver", r.about("lost")[0].Data.ApprovedBy, "compensation.deliver_held")
	equal(t, "audit", actions(s.item("lost")), "approve")
	s.await("other", "held different_request")
	s.await("inherited", "held region_removed")

	s.A.DB.Exec(pgtest.App, complete, "lost", "late")
	s.await("lost", "done lease_expired overturned:late_write")
	s.awaitCharge("lost", "b:lost")
}

func TestApprovedDoubtCarriesItsEvidenceSlow(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, nil)
	s := start(t, r, meshtest.Options{Configure: func(c *config.Config) { c.Lease = 100 * time.Millisecond }})
	s.CutFeeds()
	s.A.DB.Exec(pgtest.App, insertPending, "lost")
	charge(s.B, "h", "lost")
	s.Heal()
	s.await("lost", "held lease_expired")
	s.A.DB.Exec(pgtest.App, complete, "lost", "late")
	wait.Equal(t, "evidence shown", 1, func() int { return len(s.item("lost").Evidence) })
	s.mustDecide("lost", compensation.Approve)
	s.await("lost", "done lease_expired")
	equal(t, "evidence sent", r.about("lost")[0].Data.Evidence[0].Operation, "update")
}

func (s *scene) awaitCharge(key, want string) {
	s.t.Helper()
	s.Converge()
	equal(s.t, "the charge that stands", pgtest.Value[string](s.A.DB, "SELECT response->>'charge' FROM idempotency_keys WHERE key = $1", key), want)
}

func TestLateWriteReopensADismissedItemSlow(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, nil)
	s := start(t, r, meshtest.Options{Configure: func(c *config.Config) { c.Lease = 100 * time.Millisecond }})
	s.CutFeeds()
	s.A.DB.Exec(pgtest.App, insertPending, "lost")
	charge(s.B, "h", "lost")
	s.Heal()
	s.await("lost", "held lease_expired")
	s.mustDecide("lost", compensation.Dismiss)
	s.A.DB.Exec(pgtest.App, complete, "lost", "late")
	s.await("lost", "held lease_expired")
	s.awaitCharge("lost", "b:lost")

	// Putting the winner back is no late write.
	s.mustDecide("lost", compensation.Dismiss)
	s.CatchUp()
	s.CatchUp()
	s.await("lost", "dismissed lease_expired")
	equal(t, "audit", actions(s.item("lost")), "dismiss reopen dismiss")
	equal(t, "calls", len(r.about("")), 0)
}

func TestExpiredRivalStopsHoldingAnItemBackSlow(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, nil)
	s := start(t, r, meshtest.Options{Regions: 3})
	expires := time.Now().Add(5 * time.Second)
	s.CutFeeds()
	s.C.DB.Exec(pgtest.App, insertPending, "k")
	s.C.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET expires_at = $1", expires)
	charge(s.A, "h", "k")
	charge(s.B, "h", "k")
	s.Heal()
	s.CatchUp()
	wait.For(t, "the rival to expire", func() bool { return time.Now().After(expires) })
	s.A.Stop() // A review comes at the start, and then only once a minute.
	s.A.Start()
	s.await("k", "done plain")
	equal(t, "whether it waited for the rival", r.about("k")[0].at.After(expires), true)
}

func TestRetentionRemovesOnlyWhatNoMergeCanBringBackSlow(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, nil)
	s := start(t, r, meshtest.Options{Configure: func(c *config.Config) { c.Compensation.Retention = time.Millisecond }})
	s.chargeTwice("live")
	s.await("live", "done plain")
	// More than a batch of older items that must stay: open, overturned or not yet expired.
	s.A.DB.Exec(pgtest.Agent, `
		INSERT INTO idemesh.compensations (id, kind, reason, key, key_parts, loser, state, overturned, keep_until, state_since)
		SELECT n, 'duplicate', 'plain', '{}', ARRAY[n::text], '{}', CASE n WHEN 1 THEN 'held' WHEN 2 THEN 'dead' ELSE 'done' END,
			n = 3, CASE WHEN n > 3 THEN 9e18 ELSE 0 END, now() - interval '1 day' FROM generate_series(1, 600) n`)

	s.CutFeeds()
	for _, region := range s.Regions {
		charge(region, "h", "brief")
	}
	for _, region := range s.Regions {
		region.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET expires_at = now() + interval '1 second' WHERE key = 'brief'")
	}
	s.Heal()
	wait.Equal(t, "calls", 1, func() int { return len(r.about("brief")) })
	// As if neither key's first expiry had been seen. The executions of "live" still keep its item.
	s.CatchUp()
	s.A.DB.Exec(pgtest.Agent, "UPDATE idemesh.compensations SET keep_until = 0 WHERE attempts > 0")
	wait.Equal(t, "what is left", "601 items, 1 attempts, 1 conflicts", func() string {
		return pgtest.Value[string](s.A.DB, `SELECT format('%s items, %s attempts, %s conflicts',
			(SELECT count(*) FROM idemesh.compensations), (SELECT count(*) FROM idemesh.attempts), (SELECT count(*) FROM idemesh.conflicts))`)
	})

	s.A.Stop()
	s.A.DB.Exec(pgtest.Agent, "UPDATE idemesh.peers SET own_epoch = '', own_seq = 0, all_epoch = '', all_seq = 0")
	s.A.Start()
	s.chargeTwice("last")
	s.await("last", "done plain")
	equal(t, "calls after the feed has started over", len(r.about("")), 3)
}
