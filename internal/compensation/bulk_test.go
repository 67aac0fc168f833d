package compensation_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// addHeld stores items named after their reason and a number from 1.
func addHeld(db *pgtest.DB, reason string, count int) {
	db.Exec(pgtest.Agent, `INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, keep_until)
		SELECT $1 || n, 'duplicate', 'held', $1, '{}', ARRAY['shop', $1 || n], jsonb_build_object('region', 'a', 'row', repeat('x', 300)), 0
		FROM generate_series(1, $2::int) n`, reason, count)
}

func count(t testing.TB, queue *compensation.Queue, action compensation.Action, f compensation.Filter) compensation.Count {
	t.Helper()
	c, err := queue.Count(t.Context(), action, f)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func decideAll(t testing.TB, queue *compensation.Queue, c compensation.Count, stopAt time.Time) compensation.BulkResult {
	t.Helper()
	r, err := queue.DecideAll(t.Context(), compensation.BulkDecision{Selection: c.Selection, Actor: "operator", Note: "checked"}, stopAt)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestABulkDecisionTakesOnlyWhatWasCountedAndHasNotChanged(t *testing.T) {
	queue, db := newQueue(t)
	addHeld(db, "error_status", 1200)
	addHeld(db, "taken_over", 3)
	add(db, "already", "duplicate", compensation.Queued, 0, "shop")
	add(db, "elsewhere", "duplicate", compensation.Held, 0, "another shop")
	c := count(t, queue, compensation.Approve, compensation.Filter{Key: "shop"})
	if got := fmt.Sprint(c.Total, c.Groups); got != "1203 [{error_status duplicate held false false 1200} {taken_over duplicate held false false 3}]" {
		t.Fatalf("counted %s", got)
	}

	addHeld(db, "newer", 1)
	db.Exec(pgtest.Agent, `
		UPDATE idemesh.compensations SET reason = 'winner_deleted', judged_at = clock_timestamp() WHERE id = 'error_status1';
		UPDATE idemesh.compensations SET leased_until = 'infinity' WHERE id = 'error_status2';
		UPDATE idemesh.compensations SET later_verdict = 'late_write' WHERE id = 'error_status3';
		UPDATE idemesh.compensations SET state = 'held' WHERE id = 'already'`)
	if _, err := db.Connect(pgtest.Owner).Exec(t.Context(), "BEGIN; SELECT FROM idemesh.compensations WHERE id = 'error_status4' FOR UPDATE"); err != nil {
		t.Fatal(err)
	}
	if r := decideAll(t, queue, c, time.Time{}); r != (compensation.BulkResult{Decided: 1199, DecidedInAll: 1199, Skipped: 4}) {
		t.Errorf("got %+v", r)
	}
	if r := decideAll(t, queue, c, time.Time{}); r != (compensation.BulkResult{DecidedInAll: 1199, Skipped: 4}) {
		t.Errorf("a repeat gave %+v", r)
	}
	held := pgtest.Value[string](db, `SELECT string_agg(id, ' ' ORDER BY id COLLATE "C") FROM idemesh.compensations WHERE state = 'held'`)
	if held != "already elsewhere error_status1 error_status2 error_status3 error_status4 newer1" {
		t.Errorf("still held: %s", held)
	}
	audited := pgtest.Value[string](db, `SELECT count(*) || ' ' || count(DISTINCT c.id) FROM idemesh.audit a JOIN idemesh.compensations c ON c.id = compensation_id
		WHERE (action, actor, from_state, to_state, note, c.state, decided_by) = ('approve', 'operator', 'held', 'queued', 'checked', 'queued', 'operator')`)
	if audited != "1199 1199" {
		t.Errorf("audit entries and their items: %s", audited)
	}
}

func TestACountWaitsForAnApprovalThatIsBeingCommitted(t *testing.T) {
	queue, db := newQueue(t)
	addHeld(db, "taken_over", 1)
	db.Exec(pgtest.Owner, `CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			SET LOCAL lock_timeout = 0;
			PERFORM pg_advisory_xact_lock_shared(1);
			RETURN NULL;
		END $$;
		CREATE CONSTRAINT TRIGGER linger AFTER INSERT ON idemesh.audit INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION linger()`)
	blocker := db.Connect(pgtest.Owner)
	if _, err := blocker.Exec(t.Context(), "SELECT pg_advisory_lock(1)"); err != nil {
		t.Fatal(err)
	}
	waiting := func() int {
		return pgtest.Value[int](db, "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'")
	}
	var operators errgroup.Group
	operators.Go(func() error {
		_, err := queue.Decide(t.Context(), "taken_over1", compensation.Approve, compensation.Decision{Actor: "colleague"})
		return err
	})
	wait.Equal(t, "commits that wait", 1, waiting)
	counted := make(chan compensation.Count, 1)
	operators.Go(func() error {
		c, err := queue.Count(t.Context(), compensation.Dismiss, compensation.Filter{})
		counted <- c
		return err
	})
	wait.For(t, "the count to wait or end", func() bool { return len(counted) > 0 || waiting() == 2 })
	if err := errors.Join(blocker.Close(t.Context()), operators.Wait()); err != nil {
		t.Fatal(err)
	}
	c := <-counted
	if r := decideAll(t, queue, c, time.Time{}); r.Decided != 1 || c.Groups[0].State != compensation.Queued {
		t.Errorf("dismissed %d approved items, having shown %v", r.Decided, c.Groups)
	}
}

func TestEachBulkActionTakesTheStatesThatAllowIt(t *testing.T) {
	queue, db := newQueue(t)
	for action, want := range map[compensation.Action]string{
		compensation.Approve: "dead:dead dismissed:dismissed done:done held:queued overturned:done! queued:queued",
		compensation.Retry:   "dead:queued dismissed:dismissed done:done held:held overturned:done! queued:queued",
		compensation.Dismiss: "dead:dismissed dismissed:dismissed done:done held:dismissed overturned:done queued:dismissed",
	} {
		db.Exec(pgtest.Owner, "DELETE FROM idemesh.compensations; DELETE FROM idemesh.conflicts")
		for _, state := range []compensation.State{"queued", "held", "dead", "done", "dismissed"} {
			add(db, string(state), "duplicate", state, 0, "k")
		}
		add(db, "overturned", "duplicate", compensation.Done, 0, "k")
		db.Exec(pgtest.Agent, "UPDATE idemesh.compensations SET later_verdict = 'withdrawn' WHERE id = 'overturned'")
		r := decideAll(t, queue, count(t, queue, action, compensation.Filter{}), time.Time{})
		got := pgtest.Value[string](db, "SELECT string_agg(concat(id, ':', state, CASE WHEN overturned THEN '!' END), ' ' ORDER BY id) FROM idemesh.compensations")
		if got != want || r.Skipped != 0 {
			t.Errorf("%s: got %s and %+v", action, got, r)
		}
	}
}

func TestABulkDecisionGoesOnWhereItStopped(t *testing.T) {
	queue, db := newQueue(t)
	addHeld(db, "taken_over", 600)
	c := count(t, queue, compensation.Dismiss, compensation.Filter{})
	first, second := decideAll(t, queue, c, time.Now()), decideAll(t, queue, c, time.Now())
	if first.Decided != 500 || !first.Unfinished || second.Decided != 100 || second.Unfinished {
		t.Errorf("got %+v and %+v", first, second)
	}
}

func TestABadBulkDecisionChangesNothing(t *testing.T) {
	queue, db := newQueue(t)
	addHeld(db, "taken_over", 1)
	for _, query := range []string{"", "action=undo", "action=approve&action=dismiss", "action=approve&raeson=x", "action=approve&limit=1", "action=approve&state=hold"} {
		action, filter, err := compensation.ParseCount(query)
		if err == nil {
			_, err = queue.Count(t.Context(), action, filter)
		}
		if code(err) != "bad-request" {
			t.Errorf("%q: got %v", query, err)
		}
	}
	here := count(t, queue, compensation.Approve, compensation.Filter{}).Selection
	db.Exec(pgtest.Owner, "UPDATE idemesh.region SET name = 'c'")
	other := count(t, queue, compensation.Approve, compensation.Filter{}).Selection
	db.Exec(pgtest.Owner, "UPDATE idemesh.region SET name = 'a'")
	for _, d := range []compensation.BulkDecision{{Selection: here}, {Actor: "x"}, {Actor: "x", Selection: here[:len(here)/2]}, {Actor: "x", Selection: other}} {
		if _, err := queue.DecideAll(t.Context(), d, time.Time{}); code(err) != "bad-request" {
			t.Errorf("%+v: got %v", d, err)
		}
	}
	if audited := pgtest.Value[int](db, "SELECT count(*) FROM idemesh.audit"); audited != 0 {
		t.Errorf("%d were decided", audited)
	}
}

// BenchmarkApproveMany reports the time for each item, in bulk and one by one.
func BenchmarkApproveMany(b *testing.B) {
	const inBulk, singly = 20_000, 200
	queue, db := newQueue(b)
	var bulkTime, singleTime time.Duration
	for b.Loop() {
		db.Exec(pgtest.Owner, "TRUNCATE idemesh.compensations CASCADE")
		addHeld(db, "error_status", inBulk)
		addHeld(db, "taken_over", singly)
		start := time.Now()
		if r := decideAll(b, queue, count(b, queue, compensation.Approve, compensation.Filter{Reason: "error_status"}), time.Time{}); r.Decided != inBulk {
			b.Fatalf("got %+v", r)
		}
		bulkTime, start = time.Since(start), time.Now()
		for n := range singly {
			if _, err := queue.Decide(b.Context(), fmt.Sprint("taken_over", n+1), compensation.Approve, compensation.Decision{Actor: "operator"}); err != nil {
				b.Fatal(err)
			}
		}
		singleTime = time.Since(start)
	}
	b.ReportMetric(float64(bulkTime.Microseconds())/inBulk, "µs/item-in-bulk")
	b.ReportMetric(float64(singleTime.Microseconds())/singly, "µs/item-singly")
}

func TestTheFirstPageCountsTheMatchesUpToALimit(t *testing.T) {
	queue, db := newQueue(t)
	addHeld(db, "error_status", compensation.MaxTotal)
	addHeld(db, "taken_over", 70)
	for f, want := range map[compensation.Filter]int{{}: compensation.MaxTotal, {Key: "shop", Reason: "taken_over"}: 70, {Key: "taken_over7"}: 1} {
		if page, err := queue.Items(t.Context(), f); err != nil || page.Total != want {
			t.Errorf("%+v: got %d and %v, want %d", f, page.Total, err, want)
		}
	}
}
