package ledger

import (
	"context"
	"errors"
	"testing"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestAWriterThatStoppedHalfwayThroughACommitHoldsNobodyUp(t *testing.T) {
	a := newRegion(t, "a", plainTable)
	frozen := a.writer
	defer frozen.Close()
	// No timeout of the server's ends a session that waits for the rest of a batch.
	half := frozen.conn.PgConn().StartPipeline(context.Background())
	half.SendQueryParams("UPDATE idemesh.capture SET seq = seq", nil, nil, nil, nil)
	half.SendFlushRequest()
	a.must(half.Flush())
	_, err := half.GetResults()
	a.must(err)

	ctx, cancel := context.WithTimeout(t.Context(), wait.Patience)
	defer cancel()
	a.writer, err = Open(ctx, a.options)
	a.must(err)
	a.app(claim("k"))
	a.means("k#1 pending")
}

func TestAnItemThatIsClaimedWhileItsRunCompletesIsOverturned(t *testing.T) {
	a := newRegion(t, "a", plainTable)
	a.app(claim("k"))
	_, err := (&Store{pool: a.db.Pool(pgtest.Agent)}).submit(t.Context(), request{kind: toDoubt, key: keytable.NewKey("k"), reason: crdt.LeaseExpired})
	a.must(err)
	a.owes("k: lease_expired")

	// A receiver's transaction has the item when the handler reports after all.
	receiver := a.db.Connect(pgtest.Superuser)
	_, claiming := receiver.Exec(t.Context(), "BEGIN; UPDATE idemesh.compensations SET state = 'done'")
	a.app(complete("k", "ch_1"))
	a.captureAll()
	_, err = receiver.Exec(t.Context(), "COMMIT")
	a.must(errors.Join(claiming, err))
	a.catchUp()
	if !pgtest.Value[bool](a.db, "SELECT overturned FROM idemesh.compensations") {
		t.Error("the run's only charge was undone, and nobody is told")
	}
}
