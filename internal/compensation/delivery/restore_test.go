package delivery_test

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// reconnect replaces the test's own connections to a, after its server has restarted.
func (s *scene) reconnect() {
	s.A.DB.Pool(pgtest.Agent).Reset()
	s.A.DB.Pool(pgtest.App).Reset()
	s.A.DB.Pool(pgtest.Owner).Reset()
}

// chargeTwiceAndForget leaves a duplicate whose key has expired, and whose executions both regions have dropped.
func (s *scene) chargeTwiceAndForget(key string) {
	s.CutFeeds()
	for _, region := range s.Regions {
		charge(region, "h", key)
	}
	for _, region := range s.Regions {
		region.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET expires_at = now() + interval '1 second' WHERE key = $1", key)
	}
	s.Heal()
	s.CatchUp()
	for _, region := range s.Regions {
		wait.Equal(s.t, "executions in "+region.Name, 0, func() int {
			return pgtest.Value[int](region.DB, "SELECT count(*) FROM unnest(ARRAY[$1]) key WHERE idemesh.contested(ARRAY['t', 's', key])", key)
		})
	}
}

// forgetAll leaves a region as it is after its keys have expired.
func forgetAll(r *meshtest.Region) {
	r.Stop()
	r.DB.Exec(pgtest.Owner, "TRUNCATE idempotency_keys, idemesh.ledger")
	r.Start()
}

func TestRestoreHoldsAllThatTheLostHistoryMayHaveActedOnSlow(t *testing.T) {
	t.Parallel()
	s := start(t, nil, meshtest.Options{Dedicated: true, Configure: func(c *config.Config) { c.Compensation.DeliverHeld = []string{"winner_deleted"} }})
	s.chargeTwice("sent-before")
	s.awaitClaimable(1)
	wait.Equal(t, "the claim", "sent-before", func() string { return s.claim(s.A.DB.Pool(pgtest.App)) })
	s.chargeTwice("dismissed", "stopped", "withdrawn", "other-approved")
	s.mustDecide("other-approved", compensation.Approve)
	s.awaitClaimable(4)
	backup := t.TempDir()
	must(t, s.A.DB.Server.Backup(t.Context(), backup))
	s.reconnect()

	// The history that is going to be lost.
	s.mustDecide("dismissed", compensation.Dismiss)
	s.B.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'stopped'")
	s.shareEffect("withdrawn")
	s.chargeTwice("newer")
	s.chargeTwiceAndForget("expired")
	expired := s.item("expired").ID

	s.A.Stop()
	must(t, s.A.DB.Server.Restore(t.Context(), backup))
	s.reconnect()
	equal(t, "a claim before the agent runs", s.claim(s.A.DB.Pool(pgtest.App)), "")
	s.await("dismissed", "queued plain peers")

	s.A.Start()
	s.CatchUp()
	for key, want := range map[string]string{
		"sent-before":    "done plain",
		"dismissed":      "held restored",
		"stopped":        "held winner_deleted", // Although the configuration approves that reason.
		"withdrawn":      "dismissed withdrawn",
		"other-approved": "held different_request",
		"newer":          "held restored",
		"expired":        "held restored",
	} {
		s.await(key, want)
	}
	item := s.item("expired")
	equal(t, "the recovered item", fmt.Sprint(item.ID, item.Loser.Region, item.Winner.Region, actions(item)), expired+"abrestore")
	equal(t, "the audit trail", actions(s.item("other-approved")), "approve restore")

	// Later merges leave them held and their approvals standing. New duplicates go out by themselves.
	s.mustDecide("newer", compensation.Approve)
	s.B.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET expires_at = expires_at + interval '1 hour' WHERE key IN ('dismissed', 'newer')")
	s.chargeTwice("afterwards")
	s.awaitClaimable(2)
	s.await("newer", "queued restored")
	s.await("afterwards", "queued plain")
	s.await("dismissed", "held restored")
	s.await("stopped", "held winner_deleted")
}

// A peer keeps its record of a conflict that has since ended, such as an overwritten effect that was written back.
func TestRecoveredItemIsJudgedByWhatTheRegionAlreadyKnowsSlow(t *testing.T) {
	t.Parallel()
	s := start(t, nil, meshtest.Options{Regions: 3, Dedicated: true})
	charge(s.A, "h", "k")
	s.CatchUp()
	backup := t.TempDir()
	must(t, s.A.DB.Server.Backup(t.Context(), backup))
	s.reconnect()
	for _, effect := range []string{"another", "a:k"} {
		s.C.DB.Exec(pgtest.App, complete, "k", effect)
		s.CatchUp()
	}
	state := func() string {
		return pgtest.Value[string](s.A.DB, "SELECT state FROM idemesh.compensations WHERE loser #>> '{row,response,charge}' = 'a:k'")
	}
	wait.Equal(t, "the item for the effect that stands again", "dismissed", state)
	s.B.DB.Exec(pgtest.Owner, "DELETE FROM idemesh.conflicts") // As if it had merged both writes at once.

	s.A.Stop()
	must(t, s.A.DB.Server.Restore(t.Context(), backup))
	s.reconnect()
	s.Path(s.A, s.C).Cut()
	s.A.Start()
	s.A.Hear(s.B)
	s.awaitSettled()
	s.Heal()
	s.CatchUp()
	wait.Equal(t, "that item after the restore", "dismissed", state)
}

// The backup knows the rival only as pending, and its result has been purged since. The peer's conflict is all that is left of it.
func TestRecoveredItemOutlastsItsForgottenWinnerSlow(t *testing.T) {
	t.Parallel()
	s := start(t, nil, meshtest.Options{Dedicated: true})
	s.CutFeeds()
	charge(s.A, "h", "k")
	s.B.DB.Exec(pgtest.App, insertPending, "k")
	s.Heal()
	s.CatchUp()
	backup := t.TempDir()
	must(t, s.A.DB.Server.Backup(t.Context(), backup))
	s.reconnect()
	s.B.DB.Exec(pgtest.App, complete, "k", "b:k")
	s.await("k", "queued plain")
	s.CatchUp()
	s.CatchUp()

	s.A.Stop()
	forgetAll(s.B)
	must(t, s.A.DB.Server.Restore(t.Context(), backup))
	s.reconnect()
	s.A.Start()
	s.CatchUp()
	s.awaitSettled()
	s.await("k", "held restored")
}

func TestPromotionHoldsAnItemThatNoPeerKnewOfSlow(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, nil)
	s := start(t, r, meshtest.Options{Dedicated: true})
	s.Path(s.B, s.A).Feed.Cut() // So b records no conflict.
	charge(s.A, "h", "k")
	wait.Equal(t, "captured keys", 1, func() int { return pgtest.Value[int](s.A.DB, "SELECT count(*) FROM idemesh.ledger") })
	standby, err := s.A.DB.Server.Standby(t.Context())
	must(t, err)
	t.Cleanup(func() { must(t, standby.Close()) })
	standby.Crash()
	s.reconnect()
	charge(s.B, "h", "k")
	s.await("k", "done plain")

	s.A.Stop()
	must(t, standby.Replace(t.Context(), s.A.DB.Server))
	must(t, standby.Promote(t.Context()))
	s.reconnect()
	equal(t, "items on the standby", s.item("k").ID, "")
	s.A.Start()
	s.await("k", "held restored")
	equal(t, "calls", len(r.about("")), 1)
}

func TestRestartDelaysItemsUntilAPeerIsHeardAndHoldsNoneSlow(t *testing.T) {
	t.Parallel()
	var up atomic.Bool
	r := newReceiver(t, func(w http.ResponseWriter, _ call) {
		if !up.Load() {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	s := start(t, r, meshtest.Options{Dedicated: true})
	s.chargeTwice("k")
	s.await("k", "queued plain backoff")
	const override = `INSERT INTO idemesh.override_events (id, from_region, to_region, reason, author, set_in, set_at)
		VALUES ($1, 'b', 'a', 'outage', 'operator', 'a', now())`
	s.A.DB.Exec(pgtest.Agent, override, "before")
	restart := func() {
		s.CutFeeds()
		s.A.DB.Server.Crash()
		must(t, s.A.DB.Server.Restart(t.Context()))
		s.reconnect()
	}
	s.A.Stop()
	restart()
	up.Store(true)
	s.A.Start()
	s.await("k", "queued plain peers")
	s.Heal()
	s.await("k", "done plain")

	// With its only peer away, a region sends again once a person has renewed the override.
	s.chargeTwice("other")
	restart()
	s.mustDecide("other", compensation.Approve)
	s.await("other", "queued different_request peers")
	s.A.DB.Exec(pgtest.Agent, override, "after")
	s.await("other", "done different_request")
}

func TestReplacedDatabaseGetsItsItemsBackSlow(t *testing.T) {
	t.Parallel()
	s := start(t, nil, meshtest.Options{Dedicated: true})
	keys := make([]string, 450) // More than two pages.
	for i := range keys {
		keys[i] = fmt.Sprint("k", i)
	}
	s.chargeTwice(keys...)
	s.CatchUp()
	s.CatchUp()
	s.A.Stop()
	forgetAll(s.B)
	fresh := pgtest.NewServer(t, pgserver.Options{Distinct: true})
	_, err := fresh.CreateDatabase(t.Context(), s.A.DB.Name)
	must(t, err)
	must(t, fresh.Replace(t.Context(), s.A.DB.Server))
	s.reconnect()
	s.A.Migrate()
	s.A.Start()
	wait.Equal(t, "held items", len(keys), func() int {
		return pgtest.Value[int](s.A.DB, "SELECT count(*) FROM idemesh.compensations WHERE state = 'held' AND reason = 'restored'")
	})
}

func TestAnyVerdictThatWouldHaveStoppedASentItemOverturnsItSlow(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, func(w http.ResponseWriter, c call) {
		if c.Data.Key.Key == "refused" {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	s := start(t, r, meshtest.Options{})
	s.chargeTwice("declined", "refused")
	s.await("declined", "done plain")
	s.await("refused", "queued plain backoff")
	seen := s.item("declined")
	status := func(code int) {
		s.B.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET status_code = $1", code)
		s.A.Hear(s.B)
	}
	status(402)
	s.await("declined", "done plain overturned:error_status")
	s.await("refused", "held error_status overturned:error_status")
	equal(t, "judged_at moved", s.item("declined").JudgedAt.After(seen.JudgedAt), true)

	// Once a person has looked, neither the same verdict nor a plain one raises it again.
	s.mustDecide("declined", compensation.Dismiss)
	status(403)
	status(201)
	s.await("declined", "done plain")
	equal(t, "audit", actions(s.item("declined")), "overturn dismiss")
}
