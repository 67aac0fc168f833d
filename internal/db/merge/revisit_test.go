package merge

import (
	"context"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestStoringAPositionWakesAnIdleRevisiterOnlyForWork(t *testing.T) {
	t.Parallel()
	r := newRegion(t, "a", plainRuns)
	revisiter := NewRevisiter(r.store)
	_, err := revisiter.Step(t.Context())
	must(t, err)
	expect(t, "idle", revisiter.idle, true)
	position := Position{Lineage: Lineage{LocalTable: r.store.Table().OID, LocalSchema: pgtest.Value[uint32](r.DB, "SELECT 'idemesh.peers'::regclass::oid")}}
	storePosition := func() {
		must(t, r.store.Apply(t.Context(), r.conn, &Batch{}, &Checkpoint{Peer: "elsewhere", Position: position}))
	}
	storePosition()
	expect(t, "signals with no work", len(r.store.keysWait), 0)

	r.write("INSERT INTO runs (token) VALUES ('k'); DELETE FROM runs")
	storePosition()
	ctx, cancel := context.WithTimeout(t.Context(), wait.Patience)
	defer cancel()
	revisiter.AwaitWork(ctx, time.Hour)
	must(t, ctx.Err())
}
