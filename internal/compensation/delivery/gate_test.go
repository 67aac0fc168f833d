package delivery_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const (
	// grantClaim is all that docs/how-to/receiving.md asks for.
	grantClaim = "GRANT USAGE ON SCHEMA idemesh TO app; GRANT EXECUTE ON FUNCTION idemesh.claim_compensation TO app"
	refundsDDL = "CREATE TABLE refunds (charge text NOT NULL)"
	refundOne  = "INSERT INTO refunds SELECT loser #>> '{row,response,charge}' FROM idemesh.claim_compensation()"
)

func TestItemWaitsForEveryPeerAndPendingRivalSlow(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, nil)
	s := start(t, r, meshtest.Options{Regions: 3})
	s.CutFeeds()
	s.C.DB.Exec(pgtest.App, insertPending, "k")
	charge(s.A, "h", "k")
	charge(s.B, "h", "k")
	if err := s.Path(s.A, s.B).Heal(); err != nil {
		t.Fatal(err)
	}
	wait.Equal(t, "the peers awaited", "[c]", func() string { return fmt.Sprint(s.item("k").AwaitedPeers) })
	s.await("k", "queued plain peers")
	s.Heal()
	s.await("k", "queued plain rival")
	equal(t, "calls", len(r.about("")), 0)
	s.C.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET state = 'failed'")
	s.await("k", "done plain")

	// An override stops the wait for a region that is gone.
	s.CutFeeds()
	charge(s.A, "h", "later")
	charge(s.B, "h", "later")
	if err := s.Path(s.A, s.B).Heal(); err != nil {
		t.Fatal(err)
	}
	s.await("later", "queued plain peers")
	s.A.DB.Exec(pgtest.Agent, `INSERT INTO idemesh.override_events (id, from_region, to_region, reason, author, set_in, set_at)
		VALUES ('1', 'c', 'a', 'outage', 'operator', 'a', now())`)
	s.await("later", "done plain")
}

func (s *scene) awaitClaimable(count int) {
	s.t.Helper()
	s.A.DB.Exec(pgtest.Owner, grantClaim)
	wait.Equal(s.t, "items past the gate", count, func() int {
		return pgtest.Value[int](s.A.DB, "SELECT count(*) FROM idemesh.gate WHERE waiting_for IS NULL")
	})
}

func (s *scene) begin(role string) pgx.Tx {
	tx, err := s.A.DB.Connect(role).Begin(s.t.Context())
	if err != nil {
		s.t.Fatal(err)
	}
	return tx
}

func (s *scene) claim(db keytable.Querier, except ...string) string {
	s.t.Helper()
	rows, _ := db.Query(s.t.Context(), "SELECT key->>'key' FROM idemesh.claim_compensation($1)", except)
	keys, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil {
		s.t.Fatal(err)
	}
	return strings.Join(keys, " ")
}

func TestClaimCommitsOrRollsBackWithTheConsumer(t *testing.T) {
	t.Parallel()
	s := start(t, nil, meshtest.Options{})
	s.chargeTwice("k1", "k2", "other")
	s.A.DB.Exec(pgtest.Owner, "GRANT USAGE ON SCHEMA idemesh TO app")
	if _, err := s.A.DB.Pool(pgtest.App).Exec(t.Context(), "SELECT idemesh.claim_compensation()"); keytable.SQLState(err) != pgerrcode.InsufficientPrivilege {
		t.Errorf("claiming without the grant: %v", err)
	}
	s.awaitClaimable(2)

	first, second := s.begin(pgtest.App), s.begin(pgtest.App)
	equal(t, "passing over k1", s.claim(first, s.item("k1").ID), "k2")
	equal(t, "another consumer's claim", s.claim(second), "k1")
	equal(t, "a third claim", s.claim(s.A.DB.Pool(pgtest.App)), "")
	if first.Commit(t.Context()) != nil || second.Rollback(t.Context()) != nil {
		t.Fatal("the transactions did not end")
	}
	s.await("k2", "done plain")
	equal(t, "the attempt", s.item("k2").Attempts[0].Detail, "claimed by app")
	s.await("k1", "queued plain")
	equal(t, "attempts rolled back", outcomes(s.item("k1")), "")

	for why, change := range map[string]string{
		"the key is set aside":          "UPDATE idemesh.ledger SET stuck_since = 1",
		"a merge is due":                "UPDATE idemesh.ledger SET waits = 'merge', due = 0",
		"a replay is queued":            "INSERT INTO idemesh.requests (place, key_hash, kind, reason, key, versions) VALUES (0, idemesh.key_hash('{t,s,k1}'), 'replay', '', '', '')",
		"capture is far behind":         "UPDATE idemesh.capture SET clock = clock - 60e6",
		"capture has a gap":             "UPDATE idemesh.tables SET gap = 'lost_slot'",
		"capture is before the verdict": "UPDATE idemesh.capture SET clock = extract(epoch FROM now()) * 1e6; DELETE FROM idemesh.peers; UPDATE idemesh.compensations SET judged_at = clock_timestamp()",
		"a peer is unheard":             "UPDATE idemesh.peers SET caught_up_at = (SELECT min(judged_at) FROM idemesh.compensations)",
		"a peer was never heard":        "INSERT INTO idemesh.peers (region) VALUES ('new')",
		"a resync is owed":              "UPDATE idemesh.peers SET resync = 'gap'",
		"the clock stepped back":        "UPDATE idemesh.peers SET caught_up_at = now() + interval '5 minutes'",
		"a rival is pending":            "UPDATE idemesh.compensations SET rival_pending = true",
		"a webhook is in flight":        "UPDATE idemesh.compensations SET leased_until = 'infinity'",
		"a peer's override ended":       "UPDATE idemesh.peers SET caught_up_at = NULL; INSERT INTO idemesh.override_events VALUES ('1', 'b', 'a', '', '', 'a', now(), now())",
	} {
		tx := s.begin(pgtest.Owner)
		if _, err := tx.Exec(t.Context(), change); err != nil {
			t.Fatal(err)
		}
		equal(t, "a claim while "+why, s.claim(tx), "")
		_ = tx.Rollback(t.Context())
	}
	wait.Equal(t, "the last claim", "k1", func() string { return s.claim(s.A.DB.Pool(pgtest.App)) })
}

func TestNothingIsClaimedOnceTheAgentHasStopped(t *testing.T) {
	t.Parallel()
	s := start(t, nil, meshtest.Options{})
	s.chargeTwice("k")
	s.awaitClaimable(1)
	s.A.Stop()
	wait.For(t, "the slot to be free", func() bool {
		return pgtest.Value[bool](s.A.DB, "SELECT NOT bool_or(active) FROM pg_replication_slots WHERE database = current_database()")
	})
	s.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys")
	equal(t, "a claim", s.claim(s.A.DB.Pool(pgtest.App)), "")
	s.await("k", "queued plain capture")
	s.A.Start()
	wait.For(t, "the deletion to be judged", func() bool {
		equal(t, "a claim", s.claim(s.A.DB.Pool(pgtest.App)), "")
		return s.item("k").Reason == "winner_deleted"
	})
}

func TestCompetingConsumersRefundEachChargeOnceSlow(t *testing.T) {
	t.Parallel()
	s := start(t, nil, meshtest.Options{DDL: refundsDDL})
	var keys, want []string
	for i := range 100 {
		keys, want = append(keys, fmt.Sprint("k", i)), append(want, fmt.Sprint("a:k", i))
	}
	s.chargeTwice(keys...)
	s.awaitClaimable(len(keys))
	var consumers sync.WaitGroup
	for range 4 {
		consumers.Go(func() {
			for range 2 * len(keys) / 4 {
				if _, err := s.A.DB.Pool(pgtest.App).Exec(t.Context(), refundOne); err != nil {
					t.Error(err)
				}
			}
		})
	}
	consumers.Wait()
	wait.For(t, "the queue to empty", func() bool {
		s.A.DB.Exec(pgtest.App, refundOne)
		return pgtest.Value[bool](s.A.DB, "SELECT bool_and(state = 'done') FROM idemesh.compensations")
	})
	got := pgtest.Column[string](s.A.DB, "SELECT charge FROM refunds")
	equal(t, "refunds", fmt.Sprint(slices.Sorted(slices.Values(got))), fmt.Sprint(slices.Sorted(slices.Values(want))))
}

func TestOpenClaimStopsNoOtherKeyAndIsOverturnedAfterwardsSlow(t *testing.T) {
	s := start(t, nil, meshtest.Options{}) // Alone: an open transaction delays other meshes' slots.
	s.chargeTwice("k")
	s.awaitClaimable(1)
	tx := s.begin(pgtest.App)
	wait.Equal(t, "the claim", "k", func() string { return s.claim(tx) })
	s.shareEffect("k")
	charge(s.B, "h", "unrelated")
	s.A.Hear(s.B)
	equal(t, "rows", pgtest.Value[int](s.A.DB, "SELECT count(*) FROM idempotency_keys"), 2)
	if err := tx.Commit(t.Context()); err != nil {
		t.Fatal(err)
	}
	s.await("k", "done plain overturned:withdrawn")
}
