package requests

import (
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestClaimThatNoStandbyConfirmedDoesNotRunAndIsFreed(t *testing.T) {
	t.Parallel()
	for _, ending := range []string{"cancelled", "timed out"} {
		t.Run(ending, func(t *testing.T) {
			t.Parallel()
			w := start(t, gateway, meshtest.Options{Regions: 1, Dedicated: true})
			database := w.A.DB
			awaitStandbys := func(names string) {
				database.Exec(pgtest.Superuser, "ALTER SYSTEM SET synchronous_standby_names = '"+names+"'")
				database.Exec(pgtest.Superuser, "SELECT pg_reload_conf()")
			}
			const waiting = " FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query LIKE "
			request{Key: "warm"}.Expect(t, w.A, "201")
			awaitStandbys("absent")
			// The setting takes effect some time after the reload.
			probe := database.Connect(pgtest.Superuser)
			probed := make(chan struct{})
			go func() {
				var err error
				for err == nil {
					_, err = probe.Exec(t.Context(), "/* probe */ SELECT pg_logical_emit_message(true, '', '')")
				}
				close(probed)
			}()
			wait.For(t, "commits to wait", func() bool {
				return pgtest.Value[int](database, "SELECT count(pg_terminate_backend(pid))"+waiting+"'/* probe%'") > 0
			})
			<-probed

			q := request{Key: "k"}
			first := q.Begin(t.Context(), w.A)
			if ending == "cancelled" {
				wait.For(t, "the claim to wait", func() bool {
					return pgtest.Value[int](database, "SELECT count(pg_cancel_backend(pid))"+waiting+`'INSERT INTO "public".%'`) > 0
				})
			}
			equal(t, "the first answer", (<-first).Summary(), "503 database-unavailable")
			equal(t, "runs without a durable claim", w.app.Count(q.Key), 0)
			awaitStandbys("")
			q.Await(t, w.A, "201")
			equal(t, "items", items(w.A, q.Key), "")
		})
	}
}
