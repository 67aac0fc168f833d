package faults

import (
	"context"
	"strings"
	"testing"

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

func TestStreamSurvivesApplyBlockedPastTheSendersTimeout(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Postgres: pgserver.Options{Settings: map[string]string{"wal_sender_timeout": "3s"}}})
	before := sender(t, m.B, m.A)
	release := blockApply(t, m.B)
	// More than the agent buffers, so that it stops reading too.
	complete(m.A, "k", 13_000)
	blockedAt := lag(m.B, m.A)
	wait.For(t, "twice the timeout to pass", func() bool { return lag(m.B, m.A) > blockedAt+6 })
	release()
	m.Converge()
	expect(t, "rows", rows(m.B), 13_000)
	expect(t, "the sender", sender(t, m.B, m.A), before)
}

func TestHungLinkShowsAsLagAndIsReplaced(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	stranded := sender(t, m.B, m.A)
	m.Path(m.B, m.A).Database.Strand()
	complete(m.A, "k", 3)
	wait.For(t, "lag to pass the SLO", func() bool { return lag(m.B, m.A) > 2 })
	expect(t, "within the SLO", view(t, m.B, m.A).WithinSLO, false)
	expect(t, "rows through a hung link", rows(m.B), 0)
	expect(t, "the sender that still holds the slot", sender(t, m.B, m.A), stranded)

	m.Converge()
	expect(t, "rows", rows(m.B), 3)
	expect(t, "the old sender still holds the slot", sender(t, m.B, m.A) == stranded, false)
	expect(t, "resyncs", resyncs(m.B, m.A), 1)
}

func TestSlotAdvancesWhileOnlyOtherTablesAreWritten(t *testing.T) {
	t.Parallel()
	slotAdvancesPast(t, 32)
}

func slotAdvancesPast(t *testing.T, megabytes int) {
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, DDL: "CREATE TABLE other (bulk bytea); ALTER TABLE other ALTER bulk SET STORAGE EXTERNAL"})
	for range megabytes / 8 {
		m.A.DB.Exec(pgtest.App, "INSERT INTO other SELECT repeat('x', 1 << 20)::bytea FROM generate_series(1, 8)")
	}
	end := pgtest.Value[string](m.A.DB, "SELECT pg_current_wal_insert_lsn()::text")
	wait.Equal(t, "the slot to let go of the log", 1, func() int {
		// A slot lets go only at a record of running transactions, which Postgres writes every 15 s or at a checkpoint.
		m.A.DB.Exec(pgtest.Superuser, "CHECKPOINT")
		return count(m.A, "pg_replication_slots WHERE restart_lsn >= '"+end+"'")
	})
}

func TestFastShutdownIsNotHeldUpByAReaderThatCannotApply(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Postgres: pgserver.Options{Settings: map[string]string{"wal_sender_timeout": "0"}}})
	sender(t, m.B, m.A)
	release := blockApply(t, m.B)
	complete(m.A, "k", 13_000)
	wait.For(t, "apply to block", func() bool { return count(m.B, "pg_locks WHERE NOT granted") > 0 })

	// With no sender timeout, only the reader letting go can end this.
	ctx, cancel := context.WithTimeout(t.Context(), wait.Patience)
	defer cancel()
	must(t, m.A.DB.Server.Stop(ctx))
	if log := m.A.DB.Server.Log(); strings.Contains(log, "immediate shutdown") {
		t.Fatalf("the server did not stop cleanly:\n%s", log)
	}
	release()
	must(t, m.A.DB.Server.Restart(t.Context()))
	m.Converge()
	expect(t, "rows", rows(m.B), 13_000)
}

func TestOpenTransactionDelaysSlotCreationAndIsNamed(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2, Dedicated: true})
	m.A.Migrate()
	m.B.Migrate()
	tx, err := m.A.DB.Connect(pgtest.App).Begin(t.Context())
	must(t, err)
	var pid string
	must(t, tx.QueryRow(t.Context(), "INSERT INTO idempotency_keys VALUES ('t', 's', 'slow', 'h') RETURNING pg_backend_pid()::text").Scan(&pid))
	m.B.Start()
	wait.For(t, "the reason", func() bool {
		problem := view(t, m.B, m.A).Error
		return strings.Contains(problem, "an open transaction") && strings.Contains(problem, pid)
	})
	m.B.Stop()
	wait.Equal(t, "no slot to be left behind", 0, func() int { return count(m.A, "pg_replication_slots") })

	must(t, tx.Commit(t.Context()))
	m.B.Start()
	m.B.Hear(m.A)
	expect(t, "rows", rows(m.B), 1)
}

func TestLongBacklogIsReadFromTheTableWithTheSameResult(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	complete(m.A, "old", 20)
	m.B.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', 'taken', 'h', NULL, NULL, 'failed')")
	m.Converge()
	m.B.Stop()
	m.Cut()
	complete(m.B, "new", 5)
	complete(m.A, "new", 9000)
	m.A.DB.Exec(pgtest.App, `
		DELETE FROM idempotency_keys WHERE key IN ('old-1', 'new-100');
		UPDATE idempotency_keys SET status_code = 200 WHERE key = 'old-2';
		UPDATE idempotency_keys SET state = 'completed' WHERE key = 'taken'`)
	stop := trickle(t, m.A)
	m.Heal()
	m.B.Start()
	awaitLog(t, m.B, "catching up from the table")
	m.CatchUp()
	awaitTrickle(t, m.B, m.A)
	completed := stop()
	m.Converge()
	expectCompleted(t, append(completed, "taken"), m.B)
	expect(t, "rows", count(m.B, "idempotency_keys WHERE key NOT LIKE 'trickle%'"), 20+1+9000-2)
	expect(t, "duplicates", count(m.B, "idemesh.compensations WHERE state = 'queued'"), 5)
	expect(t, "resyncs", resyncs(m.B, m.A), 1)
}

func TestBacklogIsStreamedWhileALongTransactionIsOpen(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	m.B.Stop()
	tx, err := m.A.DB.Connect(pgtest.App).Begin(t.Context())
	must(t, err)
	_, err = tx.Exec(t.Context(), "INSERT INTO idempotency_keys VALUES ('t', 's', 'slow', 'h')")
	must(t, err)
	complete(m.A, "k", 9000)
	m.B.Start()
	m.B.Hear(m.A)
	expect(t, "rows", rows(m.B), 9000)

	// The old transaction commits during the next backlog, which a scan must not miss.
	m.B.Stop()
	must(t, tx.Commit(t.Context()))
	complete(m.A, "more", 9000)
	m.B.Start()
	m.Converge()
	awaitLog(t, m.B, "catching up from the table")
	expect(t, "rows", rows(m.B), 18_001)
}

func TestACatchUpThatWasBrokenOffGoesOnWithoutTheLog(t *testing.T) {
	t.Parallel()
	for name, longTransaction := range map[string]bool{"with a new backlog": false, "while a long transaction is open": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Processes: true})
			m.B.Stop()
			complete(m.A, "k", 9000)
			end := pgtest.Value[string](m.A.DB, "SELECT pg_current_wal_flush_lsn()::text")

			// The merge of the scan cannot get past this lock, but the slot moves on.
			release := blockApply(t, m.B)
			m.B.Launch()
			wait.Equal(t, "the slot to pass the backlog", 1, func() int {
				return count(m.A, "pg_replication_slots WHERE confirmed_flush_lsn >= '"+end+"'")
			})
			m.B.Kill()
			release()
			expect(t, "rows before", rows(m.B), 0)

			tx, err := m.A.DB.Connect(pgtest.App).Begin(t.Context())
			must(t, err)
			_, err = tx.Exec(t.Context(), "INSERT INTO idempotency_keys VALUES ('t', 's', 'slow', 'h')")
			must(t, err)
			if !longTransaction {
				must(t, tx.Commit(t.Context()))
			}
			m.B.Start()
			m.B.Hear(m.A)
			if longTransaction {
				expect(t, "rows meanwhile", rows(m.B), 9000)
				must(t, tx.Commit(t.Context()))
			}
			m.Converge()
			expect(t, "rows", rows(m.B), 9001)
			expect(t, "resyncs", resyncs(m.B, m.A), 1)
		})
	}
}

func TestACatchUpNeedsNoSpareConnection(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	m.A.Stop()
	m.B.Stop()
	complete(m.A, "k", 9000)
	end := pgtest.Value[string](m.A.DB, "SELECT pg_current_wal_flush_lsn()::text")

	// One for the scan, and one for markers.
	m.A.DB.Exec(pgtest.Superuser, "ALTER ROLE "+pgtest.Agent+" CONNECTION LIMIT 2")
	m.B.Launch()
	wait.Equal(t, "the rows in b", 9000, func() int { return rows(m.B) })
	wait.Equal(t, "the slot to pass the backlog", 1, func() int {
		return count(m.A, "pg_replication_slots WHERE confirmed_flush_lsn >= '"+end+"'")
	})
}

// A killed agent's last statement may still move the slot, even after the next agent has looked at it.
func TestACatchUpThatWasBrokenOffIsFinishedThoughTheSlotHasNotMoved(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Processes: true})
	m.B.Stop()
	complete(m.A, "k", 9000)
	m.A.DB.Exec(pgtest.Superuser, "REVOKE EXECUTE ON FUNCTION pg_replication_slot_advance FROM PUBLIC")
	release := blockApply(t, m.B)
	m.B.Launch()
	wait.Equal(t, "the catch-up to begin", 1, func() int { return count(m.B, "idemesh.peers WHERE skip_to > lsn") })
	m.B.Kill()
	release()

	// An open transaction keeps a new catch-up from starting.
	tx, err := m.A.DB.Connect(pgtest.App).Begin(t.Context())
	must(t, err)
	_, err = tx.Exec(t.Context(), "INSERT INTO idempotency_keys VALUES ('t', 's', 'slow', 'h')")
	must(t, err)
	m.B.Start()
	m.B.Hear(m.A)
	expect(t, "catch-ups under way", count(m.B, "idemesh.peers WHERE skip_to > '0/0'"), 0)
	expect(t, "rows", rows(m.B), 9000)
	must(t, tx.Commit(t.Context()))
}

func TestACatchUpEndsThoughTheSlotCannotBeAdvanced(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	m.B.Stop()
	complete(m.A, "k", 9000)
	m.A.DB.Exec(pgtest.Superuser, "REVOKE EXECUTE ON FUNCTION pg_replication_slot_advance FROM PUBLIC")
	m.B.Start()
	m.Converge()
	expect(t, "rows", rows(m.B), 9000)
}
