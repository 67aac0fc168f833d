package requests

import (
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestTheSameValuesInTwoTablesAreTwoKeys(t *testing.T) {
	t.Parallel()
	_, redis := startRedis(t)
	w := start(t, gateway, meshtest.Options{Regions: 2, Configure: func(c *config.Config) {
		c.Tables = map[string]keytable.Mapping{"default": {}, "payouts": {Name: "payout_keys"}}
		c.Cache.Redis, c.LagSLO, c.Housekeeping.Every, c.Quorum.Timeout = "redis://"+redis.Addr(), 0, 200*time.Millisecond, wait.Patience
		c.Gateway.Columns, c.Gateway.Routes = map[string]string{"scope": "same"}, []config.Route{
			{Match: "/pay/", Mode: config.ModeEnforce},
			{Match: "/out/", Mode: config.ModeEnforce, Table: "payouts"},
			{Match: "/brief/", Mode: config.ModeEnforce, Table: "payouts", TTL: 50 * time.Millisecond},
			{Match: "/voted/pay/", Mode: config.ModeEnforce, Consistency: config.ConsistencyQuorum},
			{Match: "/voted/out/", Mode: config.ModeEnforce, Consistency: config.ConsistencyQuorum, Table: "payouts"},
		}
	}})
	// runsTwice makes a request in each table and region, and then retries each in the other region.
	runsTwice := func(t *testing.T, key, pay, out string) {
		payment, payout := request{Path: pay, Key: key}, request{Path: out, Key: key}
		payment.Await(t, w.A, "201")
		payout.Await(t, w.B, "201")
		contains(t, payment.Expect(t, w.B, "201 replayed").Body, "ch_1")
		contains(t, payout.Expect(t, w.A, "201 replayed").Body, "ch_2")
		equal(t, "the runs", w.app.Count(key), 2)
	}

	t.Run("to votes", func(t *testing.T) { runsTwice(t, "voted", "/voted/pay/", "/voted/out/") })
	t.Run("to lookups and forwards", func(t *testing.T) {
		w.CutFeeds()
		defer w.Heal()
		runsTwice(t, "looked up", "/pay/", "/out/")
	})
	t.Run("to the cache", func(t *testing.T) {
		w.Converge()
		w.cache(t, "cached")
		payout := request{Path: "/out/", Key: "cached"}
		payout.Expect(t, w.A, "201")
		contains(t, payout.Expect(t, w.A, "201 replayed").Body, "ch_2")
	})
	t.Run("to housekeeping", func(t *testing.T) {
		request{Key: "brief"}.Expect(t, w.A, "201")
		request{Path: "/brief/", Key: "brief"}.Expect(t, w.A, "201")
		wait.Equal(t, "the expired payouts", 0, func() int { return pgtest.Value[int](w.A.DB, "SELECT count(*) FROM payout_keys WHERE key = 'brief'") })
		request{Key: "brief"}.Expect(t, w.A, "201 replayed")
	})
	t.Run("to the Go package", func(t *testing.T) {
		service, err := idempotency.Open(t.Context(), idempotency.Options{ConfigFile: w.A.ConfigFile()})
		must(t, err)
		defer service.Close()
		consume := func(table string) (bool, error) {
			return service.Consume(t.Context(), w.A.DB.Pool(pgtest.App), idempotency.Message{Consumer: "c", ID: "m", Table: table}, func(pgx.Tx) error { return nil })
		}
		for i, table := range []string{"", "payouts", "default", "payouts"} {
			duplicate, err := consume(table)
			must(t, err)
			equal(t, "whether the message is a duplicate in "+table, duplicate, i >= 2)
		}
		if _, err := consume("misspelt"); err == nil {
			t.Error("a table that the file lacks was accepted")
		}
	})
	t.Run("to a peer that lacks one table, which is still asked about the other", func(t *testing.T) {
		delete(w.B.Config.Tables, "payouts")
		w.B.Config.Gateway.Routes = w.B.Config.Gateway.Routes[:1]
		w.B.Command("migrate", "--database", w.B.DB.URL(pgtest.Owner), "--remove", "payouts", "--force")
		for i := range 5 {
			request{Path: "/out/", Key: fmt.Sprint("alone ", i)}.Expect(t, w.A, "201")
		}
		equal(t, "the lookups that were skipped", w.A.Metric(`idemesh_routing_lookups_total{outcome="skipped",peer="b"}`), 0)
	})
}
