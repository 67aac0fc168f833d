package quorum_test

import (
	"log/slog"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
	"github.com/idemesh/idemesh/internal/sandbox/ledgertest"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestAHandlersLeaseEndsOnlyByCapturesClock(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Regions: 2})
	pool, err := db.Connect(t.Context(), a.A.DB.URL(pgtest.Agent))
	a.must(err)
	t.Cleanup(pool.Close)
	store, err := ledger.OpenStore(t.Context(), pool, ledger.StoreOptions{Region: "a"})
	a.must(err)
	key := keytable.NewKey("t", "s", "k")
	a.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', 'k', 'h')")
	claimed, err := store.Captured(t.Context(), key)
	a.must(err)

	resume := ledgertest.Stall(t, a.A.DB)
	leaseEnd := pgtest.Value[int64](a.A.DB, "SELECT clock FROM idemesh.capture") + 1
	wait.For(t, "the lease to pass", func() bool { return time.Now().UnixMicro() > leaseEnd })
	doubts := quorum.Doubts{Store: store, Lease: time.Duration(leaseEnd-claimed.Shown.Edit) * time.Microsecond, Logger: slog.New(slog.DiscardHandler)}
	inquiry := quorum.Inquiry{Key: key, Gather: func() {}, Holder: protocol.Grant{
		Execution: "0000000000000001", Region: "removed", Round: 1, Expires: time.Now().Add(time.Hour).UnixMicro(),
	}}
	if inDoubt, err := doubts.Examine(t.Context(), inquiry); inDoubt || err != nil {
		t.Fatalf("while a renewal may be unread: in doubt: %t, %v", inDoubt, err)
	}
	resume()
	wait.For(t, "the doubt", func() bool {
		inDoubt, err := doubts.Examine(t.Context(), inquiry)
		return inDoubt && err == nil
	})
}
