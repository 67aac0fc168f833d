package scenarios

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// adjustableClock puts new functions under the names of one database's clocks.
// A session can also stop its own clock by setting clock.stopped_at.
const adjustableClock = `
	CREATE TABLE public.clock_error AS SELECT interval '0' AS amount;
	GRANT SELECT ON public.clock_error TO PUBLIC;
	ALTER FUNCTION pg_catalog.clock_timestamp() RENAME TO true_clock_timestamp;
	ALTER FUNCTION pg_catalog.now() RENAME TO true_now;
	CREATE FUNCTION pg_catalog.clock_timestamp() RETURNS timestamptz LANGUAGE sql
		RETURN coalesce(current_setting('clock.stopped_at', true)::timestamptz, true_clock_timestamp() + (SELECT amount FROM public.clock_error));
	CREATE FUNCTION pg_catalog.now() RETURNS timestamptz LANGUAGE sql STABLE
		RETURN true_now() + (SELECT amount FROM public.clock_error)`

func withAdjustableClocks(t *testing.T, regions int) *mesh {
	m := meshtest.New(t, payments(regions, longLease))
	for _, r := range m.Regions {
		r.DB.Exec(pgtest.Superuser, adjustableClock)
	}
	return m
}

func setClock(r *region, wrongBy time.Duration) {
	r.DB.Exec(pgtest.Superuser, "UPDATE clock_error SET amount = $1", wrongBy)
}

// settleByMarkers is settle without trust in any clock.
func settleByMarkers(t *testing.T, m *mesh) {
	t.Helper()
	for _, r := range m.Regions {
		for _, peer := range m.Regions {
			if peer == r {
				continue
			}
			sent := pgtest.Value[int](peer.DB, "SELECT coalesce(max(seq), 0) FROM idemesh.markers WHERE reader = $1", r.Name)
			wait.For(t, r.Name+" to hear "+peer.Name, func() bool {
				return count(r, "idemesh.peers WHERE region = $1 AND marker_seq > $2 AND resync IS NULL", peer.Name, sent) == 1
			})
		}
	}
	awaitRevisits(t, m.Regions...)
}

// expectTrueLag allows for a busy machine, but not for minutes of error either way.
func expectTrueLag(t *testing.T, m *mesh) {
	t.Helper()
	lags := func(holds func(seconds float64) bool) func() bool {
		return func() bool {
			return holds(m.A.Metric(`idemesh_replication_lag_seconds{peer="b"}`)) && holds(m.B.Metric(`idemesh_replication_lag_seconds{peer="a"}`))
		}
	}
	wait.For(t, "lag to be small", lags(func(s float64) bool { return s >= 0 && s < 10 }))
	m.CutFeeds()
	wait.For(t, "lag to grow", lags(func(s float64) bool { return s > 0.5 && s < 100 }))
	m.Heal()
}

func TestEqualTimestampsAreDecidedByRegionName(t *testing.T) {
	t.Parallel()
	m := withAdjustableClocks(t, 3)
	m.Start()
	m.CutFeeds()
	instant := time.Now().Format(time.RFC3339Nano)
	for name, regions := range map[string][]*region{"two": {m.B, m.A}, "three": {m.C, m.B, m.A}} {
		for _, r := range regions {
			session := r.DB.Connect(pgtest.App)
			_, err := session.Exec(t.Context(), "SELECT set_config('clock.stopped_at', $1, false)", instant)
			must(t, err)
			_, err = session.Exec(t.Context(), insertAs, name, "h", "completed", 201, key{r, name}.response(""))
			must(t, err)
		}
	}
	m.Heal()
	settle(t, m)
	ending{row: "completed by b", conflicts: "duplicate", a: aLostToB}.check(t, m, "two")
	ending{
		row: "completed by c", conflicts: "duplicate; duplicate",
		a: "duplicate held more_than_two: a lost to c", b: "duplicate held more_than_two: b lost to c",
	}.check(t, m, "three")
	expect(t, "the deciding rule", text(m.A, "SELECT DISTINCT rule FROM idemesh.conflicts"), "region_order")
}

func TestRegionsConvergeWithAClockFiveMinutesOff(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		wrongBy time.Duration
		race    ending
	}{
		"ahead":  {5 * time.Minute, ending{row: "completed by a", conflicts: "duplicate", b: "duplicate queued plain: b lost to a"}},
		"behind": {-5 * time.Minute, ending{row: "completed by b", conflicts: "duplicate", a: aLostToB}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := withAdjustableClocks(t, 2)
			setClock(m.A, c.wrongBy)
			for _, r := range m.Regions {
				r.Migrate()
				r.Start()
			}
			toB, toA, edited, raced := keyIn(m, "rerun in b"), keyIn(m, "rerun in a"), keyIn(m, "edited"), keyIn(m, "raced")
			toB.a.run()
			toA.b.run()
			edited.a.run()
			settleByMarkers(t, m)
			for _, k := range []key{toB.b, toA.a} {
				k.delete()
				k.run()
			}
			edited.b.update("response = $2", edited.b.response("ch_a"))
			m.CutFeeds()
			raced.a.run()
			raced.b.run()
			m.Heal()
			settleByMarkers(t, m)
			ending{row: "completed by b"}.check(t, m, "rerun in b")
			ending{row: "completed by a"}.check(t, m, "rerun in a")
			ending{row: "completed by b"}.check(t, m, "edited")
			c.race.check(t, m, "raced")
			expectTrueLag(t, m)
		})
	}
}

func TestRegionsConvergeWhenAClockStepsBack(t *testing.T) {
	t.Parallel()
	m := withAdjustableClocks(t, 2)
	m.Start()
	finished, failed, rerun, deleted := keyIn(m, "finished").a, keyIn(m, "failed").a, keyIn(m, "rerun").a, keyIn(m, "deleted").a
	finished.claim()
	failed.claim()
	rerun.run()
	deleted.run()
	m.CatchUp()

	setClock(m.A, -5*time.Minute)
	finished.complete()
	failed.fail()
	rerun.delete()
	rerun.store(result{charge: "second"})
	deleted.delete()
	keyIn(m, "new").a.run()
	settleByMarkers(t, m)
	for name, row := range map[string]string{"finished": "completed by a", "failed": "failed by a", "rerun": "completed by a", "deleted": "", "new": "completed by a"} {
		ending{row: row}.check(t, m, name)
	}
	must(t, m.Compare(t.Context()))
	expectTrueLag(t, m)
}

// The application goes by now(), which stands still. If the trigger disagreed, the new run's claim would be refused unseen.
func TestKeyIsReusedThoughTheClockStepsBackInTheTransaction(t *testing.T) {
	t.Parallel()
	m := withAdjustableClocks(t, 2)
	m.Start()
	k := keyIn(m, "k")
	k.a.run()
	k.a.expireNow()
	m.CatchUp()
	if _, err := m.A.DB.Connect(pgtest.App).Exec(t.Context(), `
		SELECT set_config('clock.stopped_at', (now() - interval '1 hour')::text, true);
		UPDATE idempotency_keys SET state = 'pending', expires_at = now() + interval '1 day' WHERE expires_at <= now()`); err != nil {
		t.Fatal(err)
	}
	expect(t, "new claims", count(m.A, "idempotency_keys WHERE state = 'pending'"), 1)
	expect(t, "conflicts", count(m.A, "idemesh.conflicts"), 0)
}
