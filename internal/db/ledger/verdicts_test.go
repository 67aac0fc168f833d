package ledger

import (
	"testing"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/verdicts"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestAnItemThatIsDeliveredWhileItsVerdictWaitsIsOverturned(t *testing.T) {
	t.Parallel()
	loser := &crdt.Version{Origin: "a", Born: 1}
	owed := func(kind crdt.Kind) *crdt.Result {
		return &crdt.Result{Owed: []crdt.Compensation{{Kind: kind, Reason: crdt.Plain, Loser: loser}}, LastExpiry: 9}
	}
	for want, later := range map[string]*crdt.Result{"in_doubt": owed(crdt.InDoubt), "withdrawn": {Withdrawn: []crdt.Withdrawal{{Loser: loser.ID()}}}} {
		t.Run(want, func(t *testing.T) {
			a := newRegion(t, "a", plainTable)
			store, err := OpenStore(t.Context(), a.db.Pool(pgtest.Agent), StoreOptions{Region: "a"})
			a.must(err)
			judge := func(result *crdt.Result) error {
				var list verdicts.List
				list.Add(store.Table("default"), "k", result)
				return store.storeVerdicts(t.Context(), &list)
			}
			a.must(judge(owed(crdt.Duplicate)))

			delivery := a.db.Connect(pgtest.Owner)
			_, err = delivery.Exec(t.Context(), "BEGIN; UPDATE idemesh.compensations SET state = 'done'")
			a.must(err)
			judged := make(chan error)
			go func() { judged <- judge(later) }()
			wait.For(t, "the verdict to wait", func() bool {
				return pgtest.Value[bool](a.db, "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE $1 = ANY (pg_blocking_pids(pid)))", delivery.PgConn().PID())
			})
			_, err = delivery.Exec(t.Context(), "COMMIT")
			a.must(err)
			a.must(<-judged)

			got := pgtest.Value[string](a.db, "SELECT concat_ws(' ', state, kind, reason, later_verdict) FROM idemesh.compensations")
			if got != "done duplicate plain "+want {
				t.Errorf("the item is %s, and should be done, as it was sent, and overturned as %s", got, want)
			}
		})
	}
}
