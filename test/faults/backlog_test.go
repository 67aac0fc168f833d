package faults

import (
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestAPeerThatWasAwayCatchesUpUnderLoad(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	complete(m.A, "old", 20)
	m.B.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', 'taken', 'h', NULL, NULL, 'failed')")
	m.Converge()
	m.B.Stop()
	m.Cut()
	complete(m.B, "new", 5)
	complete(m.A, "new", 5000)
	m.A.DB.Exec(pgtest.App, `
		DELETE FROM idempotency_keys WHERE key IN ('old-1', 'new-100');
		UPDATE idempotency_keys SET status_code = 200 WHERE key = 'old-2';
		UPDATE idempotency_keys SET state = 'completed' WHERE key = 'taken'`)
	stop := trickle(t, m.A)
	m.Heal()
	m.B.Start()
	m.CatchUp()
	awaitTrickle(t, m.B, m.A)
	completed := stop()
	m.Converge()
	expectCompleted(t, append(completed, "taken"), m.B)
	expect(t, "rows", count(m.B, "idempotency_keys WHERE key NOT LIKE 'trickle%'"), 20+1+5000-2)
	expect(t, "duplicates", count(m.B, "idemesh.compensations WHERE kind = 'duplicate'"), 5)
	expect(t, "resyncs", resyncs(m.B, m.A), 1)
}

func TestAnOpenTransactionHoldsUpNoOtherKey(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true})
	m.B.Stop()
	tx, err := m.A.DB.Connect(pgtest.App).Begin(t.Context())
	must(t, err)
	_, err = tx.Exec(t.Context(), "INSERT INTO idempotency_keys VALUES ('t', 's', 'slow', 'h')")
	must(t, err)
	complete(m.A, "k", 10)
	m.B.Start()
	m.B.Hear(m.A)
	expect(t, "rows", rows(m.B), 10)

	// It commits after the next agent has begun to read past its writes.
	m.A.Stop()
	m.A.Start()
	m.CatchUp()
	must(t, tx.Commit(t.Context()))
	m.CatchUp()
	expect(t, "rows", rows(m.B), 11)
}

func TestSettledKeysAreNotMergedAgainWhileATransactionIsOpen(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, DDL: "CREATE TABLE other ()"})
	// Every merge of a contested key stores its conflict, known or not.
	m.A.DB.Exec(pgtest.Superuser, `
		CREATE SEQUENCE merges;
		CREATE FUNCTION count_merge() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN PERFORM nextval('public.merges'); RETURN NULL; END $$;
		CREATE TRIGGER count_merge BEFORE INSERT ON idemesh.conflicts EXECUTE FUNCTION count_merge()`)
	merges := func() int { return pgtest.Value[int](m.A.DB, "SELECT coalesce(pg_sequence_last_value('merges'), 0)") }
	_, err := m.A.DB.Connect(pgtest.App).Exec(t.Context(), "BEGIN; INSERT INTO other DEFAULT VALUES")
	must(t, err)
	m.Cut()
	complete(m.A, "race", 100)
	complete(m.B, "race", 100)
	m.Heal()
	m.Converge()
	m.CatchUp()
	expect(t, "items", items(m.A), 100)
	expect(t, "keys that wait", count(m.A, "idemesh.ledger WHERE waits IS NOT NULL"), 0)

	settled, since := merges(), pgtest.Value[int64](m.A.DB, "SELECT idemesh.horizon()")
	wait.For(t, "the horizon to move on by three seconds", func() bool { return pgtest.Value[int64](m.A.DB, "SELECT idemesh.horizon()") > since+3e6 })
	expect(t, "merges were counted", settled > 0, true)
	expect(t, "merges since", merges()-settled, 0)
}
