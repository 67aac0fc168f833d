package merge

import (
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestAStoredPositionTellsAWaitingRevisiterOfWork(t *testing.T) {
	t.Parallel()
	r := newRegion(t, "a", plainRuns)
	position := Position{Lineage: Lineage{LocalTable: r.store.Table().OID, LocalSchema: pgtest.Value[uint32](r.DB, "SELECT 'idemesh.peers'::regclass::oid")}}
	told := func() string {
		must(t, r.store.Apply(t.Context(), r.conn, &Batch{}, &Checkpoint{Peer: "elsewhere", Position: position}))
		if len(r.store.anyKeyWaits) == 0 {
			return "nothing"
		} else if <-r.store.anyKeyWaits {
			return "work"
		}
		return "no work"
	}
	expect(t, "a revisiter that does not wait is told", told(), "nothing")
	r.store.revisiterWaits.Store(true)
	expect(t, "one that waits", told(), "no work")
	r.write("INSERT INTO runs (token) VALUES ('k'); DELETE FROM runs")
	expect(t, "after a deletion", told(), "work")
}
