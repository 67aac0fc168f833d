package faults

import (
	"context"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// blockApply holds a region's table until the returned function is called.
func blockApply(t *testing.T, r *region) (release func()) {
	tx, err := r.DB.Connect(pgtest.Owner).Begin(t.Context())
	must(t, err)
	_, err = tx.Exec(t.Context(), "LOCK TABLE idempotency_keys IN SHARE MODE")
	must(t, err)
	return func() { must(t, tx.Rollback(t.Context())) }
}

func TestRowsWaitWhileTheTableIsLocked(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	release := blockApply(t, m.B)
	complete(m.A, "k", 10)
	wait.Equal(t, "the keys to be set aside", 10, func() int64 { return statusOf(t, m.B).SetAside })
	release()
	m.Converge()
	expect(t, "rows", rows(m.B), 10)
	expect(t, "keys set aside", statusOf(t, m.B).SetAside, 0)
}

// stallCapture gives a region's agent more than it buffers while its writer is held up, so that it stops reading too.
func stallCapture(t *testing.T, m *meshtest.Mesh) (release func(), keys int) {
	reached, release := stopAt(t, m.A, "theirs-1")
	complete(m.B, "theirs", 1)
	reached()
	complete(m.A, "k", 8000)
	return release, 8001
}

func TestCaptureSurvivesAMergeThatIsBlockedPastTheSendersTimeout(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Postgres: pgserver.Options{Settings: map[string]string{"wal_sender_timeout": "3s"}}})
	before := sender(t, m.A)
	release, keys := stallCapture(t, m)
	awaitStall(t, m.A, 6)
	release()
	m.Converge()
	expect(t, "rows", rows(m.B), keys)
	expect(t, "the sender", sender(t, m.A), before)
}

func TestHungLinkShowsAsLagAndIsReplaced(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	m.Path(m.B, m.A).Feed.Strand()
	complete(m.A, "k", 3)
	wait.For(t, "lag to pass the SLO", func() bool { return lag(m.B, m.A) > 2 })
	expect(t, "within the SLO", view(t, m.B, m.A).WithinSLO, false)
	expect(t, "rows through a hung link", rows(m.B), 0)

	m.Converge()
	expect(t, "rows", rows(m.B), 3)
	expect(t, "resyncs", resyncs(m.B, m.A), 1)
}

func TestNeitherOtherTablesNorAPeerThatIsAwayHoldTheLog(t *testing.T) {
	t.Parallel()
	slotAdvancesPast(t, 32)
}

func slotAdvancesPast(t *testing.T, megabytes int) {
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, DDL: "CREATE TABLE other (bulk bytea); ALTER TABLE other ALTER bulk SET STORAGE EXTERNAL"})
	m.B.Stop()
	complete(m.A, "k", 10)
	for range megabytes / 8 {
		m.A.DB.Exec(pgtest.App, "INSERT INTO other SELECT repeat('x', 1 << 20)::bytea FROM generate_series(1, 8)")
	}
	end := pgtest.Value[string](m.A.DB, "SELECT pg_current_wal_insert_lsn()::text")
	wait.Equal(t, "the slot to let go of the log", 1, func() int {
		// A slot lets go only at a record of running transactions, which Postgres writes every 15 s or at a checkpoint.
		m.A.DB.Exec(pgtest.Superuser, "CHECKPOINT")
		return count(m.A, "pg_replication_slots WHERE restart_lsn >= '"+end+"'")
	})
	expect(t, "slots", count(m.A, "pg_replication_slots"), 1)
	m.B.Start()
	m.B.Hear(m.A)
	expect(t, "rows", rows(m.B), 10)
	expect(t, "resyncs", resyncs(m.B, m.A), 1)
}

func TestFastShutdownIsNotHeldUpByACaptureThatIsStuck(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Postgres: pgserver.Options{Settings: map[string]string{"wal_sender_timeout": "0"}}})
	_, keys := stallCapture(t, m)

	// With no sender timeout, only the reader letting go can end this.
	ctx, cancel := context.WithTimeout(t.Context(), wait.Patience)
	defer cancel()
	must(t, m.A.DB.Server.Stop(ctx))
	if log := m.A.DB.Server.Log(); strings.Contains(log, "immediate shutdown") {
		t.Fatalf("the server did not stop cleanly:\n%s", log)
	}
	must(t, m.A.DB.Server.Restart(t.Context()))
	m.Converge()
	expect(t, "rows", rows(m.B), keys)
}

func TestOpenTransactionDelaysSlotCreationAndIsNamed(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	m.A.Stop()
	must(t, slot.Drop(t.Context(), m.A.DB.Pool(pgtest.Superuser), slotOf(m.A)))
	tx, err := m.A.DB.Connect(pgtest.App).Begin(t.Context())
	must(t, err)
	var pid string
	must(t, tx.QueryRow(t.Context(), "INSERT INTO idempotency_keys VALUES ('t', 's', 'slow', 'h') RETURNING pg_backend_pid()::text").Scan(&pid))
	m.A.Start()
	wait.For(t, "the reason", func() bool {
		problem := statusOf(t, m.A).Capture.Error
		return strings.Contains(problem, "an open transaction") && strings.Contains(problem, pid)
	})
	m.A.Stop()
	wait.Equal(t, "no slot to be left behind", 0, func() int { return count(m.A, "pg_replication_slots") })

	must(t, tx.Commit(t.Context()))
	m.A.Start()
	m.B.Hear(m.A)
	expect(t, "rows", rows(m.B), 1)
}
