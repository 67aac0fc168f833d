package slot_test

import (
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestPauseLeavesNoSlotToAWriterThatIsOpeningSlow(t *testing.T) {
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	slots := func() int { return pgtest.Value[int](m.A.DB, "SELECT count(*) FROM "+slot.Own) }
	m.A.Stop()
	// The next writer finds no pause, and then waits here before it looks for its slot.
	blocker, err := m.A.DB.Connect(pgtest.Owner).Begin(t.Context())
	must(t, err)
	_, err = blocker.Exec(t.Context(), "SELECT FROM idemesh.capture FOR UPDATE")
	must(t, err)
	m.A.Start()
	wait.For(t, "the writer to wait", func() bool {
		return pgtest.Value[bool](m.A.DB, "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'transactionid')")
	})

	paused, conn := make(chan error, 1), m.A.DB.Connect(pgtest.Agent)
	go func() {
		_, err := slot.Pause(t.Context(), conn)
		paused <- err
	}()
	wait.Equal(t, "slots", 0, slots)
	must(t, blocker.Rollback(t.Context()))
	must(t, <-paused)
	m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', 'ours', 'h')")
	m.B.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', 'theirs', 'h')")
	wait.For(t, "the writer to be refused", func() bool { return strings.Contains(m.A.Log(), slot.ErrPaused.Error()) })
	if slots() != 0 {
		t.Fatal("the paused region has a slot")
	}

	for _, want := range []bool{true, false} {
		if was, err := slot.Resume(t.Context(), m.A.DB.Pool(pgtest.Agent)); err != nil || was != want {
			t.Errorf("resume: got %t and %v, want %t", was, err, want)
		}
	}
	m.Converge()
	if rows := pgtest.Value[int](m.B.DB, "SELECT count(*) FROM idempotency_keys"); rows != 2 {
		t.Errorf("b has %d rows", rows)
	}
}
