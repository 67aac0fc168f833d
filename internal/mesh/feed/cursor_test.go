package feed

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestAPeerIsNotTakenForHeardLaterThanItWasWhenTheClockStepsBack(t *testing.T) {
	t.Parallel()
	b := startMesh(t, 2)[1]
	b.stop()
	options := b.agent().Ledger
	options.Committed = func(ledger.Commit) {}
	w, err := ledger.Open(t.Context(), options)
	b.must(err)
	defer w.Close()

	// The clock was an hour ahead when it was read.
	asked := time.Now().Add(-time.Minute)
	_, err = cursor{tables: "default"}.save(t.Context(), w, "a", marker{asked: asked, clock: asked.Add(time.Hour).UnixMicro()})
	b.must(err)
	if !pgtest.Value[bool](b.db, "SELECT caught_up_at < now() - interval '1 minute' FROM idemesh.peers") {
		t.Error("the peer counts as heard after its marker was asked for")
	}
}
