package faults

import (
	"testing"

	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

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
	expect(t, "duplicates", count(m.B, "idemesh.compensations WHERE kind = 'duplicate'"), 5)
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

// The stream would bring the row too, but a refund may be sent as soon as the peer counts as heard.
func TestARowThatLeavesTheTableDuringACatchUpArrivesBeforeThePeerIsHeard(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	m.B.Stop()
	m.B.DB.Exec(pgtest.Superuser, `
		CREATE TABLE when_heard (marker bigint, executions bigint);
		CREATE FUNCTION note_heard() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
			INSERT INTO public.when_heard SELECT NEW.marker_seq, count(*) FROM idemesh.executions WHERE key_parts[3] = 'leaving-1';
			RETURN NULL;
		END $$;
		CREATE TRIGGER note_heard AFTER UPDATE ON idemesh.peers FOR EACH ROW WHEN (NEW.marker_seq > OLD.marker_seq) EXECUTE FUNCTION note_heard()`)
	// More hidden executions than the agent buffers, so that a blocked merge stops the scan before it reaches the table.
	complete(m.A, "deleted", 9000)
	m.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys")
	complete(m.A, "leaving", 1)
	tx, err := m.B.DB.Connect(pgtest.Superuser).Begin(t.Context())
	must(t, err)
	_, err = tx.Exec(t.Context(), "LOCK TABLE idemesh.executions IN SHARE MODE")
	must(t, err)
	m.B.Launch()
	wait.For(t, "the scan to read hidden executions", func() bool {
		return count(m.A, "pg_stat_activity WHERE application_name = '"+slot.ReaderName(m.B.Name)+"' AND query LIKE '%idemesh.executions%key_parts%'") > 0
	})

	m.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys")
	must(t, tx.Rollback(t.Context()))
	m.B.Hear(m.A)
	awaitLog(t, m.B, "catching up from the table")
	expect(t, "executions when a was first heard", pgtest.Value[int](m.B.DB, "SELECT executions FROM when_heard ORDER BY marker LIMIT 1"), 1)
}
