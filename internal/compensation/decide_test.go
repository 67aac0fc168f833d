package compensation_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestEachActionInEachState(t *testing.T) {
	queue, db := newQueue(t)
	actions := []compensation.Action{compensation.Approve, compensation.Retry, compensation.Dismiss}
	for from, after := range map[compensation.State][3]compensation.State{
		"held":      {"queued", "", "dismissed"},
		"queued":    {"", "queued", "dismissed"},
		"dead":      {"", "queued", "dismissed"},
		"done":      {},
		"dismissed": {},
	} {
		for i, action := range actions {
			id := fmt.Sprint(from, "-", action)
			add(db, id, "duplicate", from, 0, id)
			before, _ := queue.Item(t.Context(), id)
			if offered := slices.Contains(before.Actions, action); offered != (after[i] != "") {
				t.Errorf("%s: offered %v", id, before.Actions)
			}
			_, err := queue.Decide(t.Context(), id, action, compensation.Decision{Actor: "operator", Note: "checked", JudgedAt: before.JudgedAt})
			got, _ := queue.Item(t.Context(), id)
			if after[i] == "" {
				if code(err) != "wrong-state" || got.State != from || len(got.Audit) > 0 {
					t.Errorf("%s: got %v and %+v", id, err, got)
				}
				continue
			}
			if err != nil || got.State != after[i] || len(got.Audit) != 1 {
				t.Fatalf("%s: got %v and %+v", id, err, got)
			}
			want := compensation.AuditEntry{At: got.Audit[0].At, Action: action, Actor: "operator", From: from, To: after[i], Note: "checked"}
			if got.Audit[0] != want || (got.DecidedBy == "operator") != (action != compensation.Retry) {
				t.Errorf("%s: decided by %q, audited as %+v", id, got.DecidedBy, got.Audit[0])
			}
		}
	}
}

func TestRetryEndsABackoff(t *testing.T) {
	queue, db := newQueue(t)
	add(db, "i", "duplicate", compensation.Queued, 0, "k")
	db.Exec(pgtest.Agent, "UPDATE idemesh.compensations SET due_at = now() + interval '1 hour'")
	db.Exec(pgtest.Agent, "UPDATE idemesh.peers SET caught_up_at = now()")
	if item, err := queue.Item(t.Context(), "i"); err != nil || item.WaitingFor != "backoff" || item.NextAttemptAt == nil {
		t.Errorf("before: %+v, %v", item, err)
	}
	if item, err := queue.Decide(t.Context(), "i", compensation.Retry, compensation.Decision{Actor: "operator"}); err != nil || item.WaitingFor != "capture" { // No agent runs.
		t.Errorf("after: %+v, %v", item, err)
	}
}

func TestRefusedDecisionChangesNothing(t *testing.T) {
	queue, db := newQueue(t)
	add(db, "i", "duplicate", compensation.Held, 0, "k")
	seen, _ := queue.Item(t.Context(), "i")
	db.Exec(pgtest.Agent, "UPDATE idemesh.compensations SET reason = 'winner_deleted', judged_at = now()")
	expect := func(want string, decision compensation.Decision) {
		t.Helper()
		if _, err := queue.Decide(t.Context(), "i", compensation.Approve, decision); code(err) != want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	expect("verdict-changed", compensation.Decision{Actor: "operator", JudgedAt: seen.JudgedAt})
	expect("bad-request", compensation.Decision{Actor: " "})
	expect("bad-request", compensation.Decision{Actor: "operator", Note: "\x00"})
	expect("bad-request", compensation.Decision{Actor: "operator", Note: strings.Repeat("n", 2001)})

	consumer := db.Connect(pgtest.Owner)
	if _, err := consumer.Exec(t.Context(), "BEGIN; SELECT FROM idemesh.compensations FOR UPDATE"); err != nil {
		t.Fatal(err)
	}
	expect("in-flight", compensation.Decision{Actor: "operator"})

	got, _ := queue.Item(t.Context(), "i")
	if got.State != compensation.Held || len(got.Audit) != 1 || got.Audit[0].Note != "duplicate (taken_over) became duplicate (winner_deleted)" {
		t.Errorf("got %+v", got)
	}
}

func TestALateWriteRefusesADecisionMadeWithoutIt(t *testing.T) {
	queue, db := newQueue(t)
	add(db, "i", "in_doubt", compensation.Held, 0, "k")
	seen, _ := queue.Item(t.Context(), "i")
	counted := count(t, queue, compensation.Dismiss, compensation.Filter{})
	db.Exec(pgtest.Owner, `INSERT INTO idemesh.evidence (compensation_id, operation, "row") VALUES ('i', 'update', '{"charge": "late"}')`)
	dismiss := func() error {
		_, err := queue.Decide(t.Context(), "i", compensation.Dismiss, compensation.Decision{Actor: "operator", JudgedAt: seen.JudgedAt})
		return err
	}
	if r := decideAll(t, queue, counted, time.Time{}); r.Decided != 0 {
		t.Errorf("in bulk: %+v", r)
	}
	if err := dismiss(); code(err) != "verdict-changed" {
		t.Errorf("alone: %v", err)
	}
	seen, _ = queue.Item(t.Context(), "i")
	if err := dismiss(); err != nil {
		t.Errorf("having seen the write: %v", err)
	}
}

func TestAColleaguesApprovalIsOverruledOnlyByOneWhoHasSeenIt(t *testing.T) {
	queue, db := newQueue(t)
	add(db, "i", "duplicate", compensation.Held, 0, "k")
	seen, _ := queue.Item(t.Context(), "i")
	approved, err := queue.Decide(t.Context(), "i", compensation.Approve, compensation.Decision{Actor: "colleague", JudgedAt: seen.JudgedAt})
	if err != nil {
		t.Fatal(err)
	}
	dismiss := func(shown time.Time) error {
		_, err := queue.Decide(t.Context(), "i", compensation.Dismiss, compensation.Decision{Actor: "operator", JudgedAt: shown})
		return err
	}
	for _, shown := range []time.Time{seen.JudgedAt, {}} {
		if err := dismiss(shown); code(err) != "verdict-changed" || !strings.Contains(err.Error(), "as decided by colleague") {
			t.Errorf("as of %v: %v", shown, err)
		}
	}
	if err := dismiss(approved.JudgedAt); err != nil {
		t.Errorf("having seen the approval: %v", err)
	}
}
