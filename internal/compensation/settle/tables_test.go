package settle_test

import (
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestTheProviderIsAskedAboutEachTableApartSlow(t *testing.T) {
	s := start(t, meshtest.Options{Configure: func(c *config.Config) {
		c.Table, c.Tables = keytable.Mapping{}, map[string]keytable.Mapping{
			"default": c.Table, "payouts": {Name: "payout_keys", Effect: "response.transfer"}, "inbox": {Name: "inbox_keys"},
		}
		c.Compensation.Provider.ReconcileEvery = time.Second
	}})
	s.CutFeeds()
	s.pay(s.A, "k")
	for _, r := range s.Regions {
		for _, table := range []string{"payout_keys", "inbox_keys"} {
			r.DB.Exec(pgtest.App, "INSERT INTO "+table+" (tenant_id, scope, key, request_hash) VALUES ('shop', 'pay', 'k', 'h')")
			if table == "payout_keys" {
				s.chargeIn("payouts", "k", r.Name+"-out", time.Now())
			}
			r.DB.Exec(pgtest.App, "UPDATE "+table+" SET state = 'completed', status_code = 201, response = jsonb_build_object('transfer', $1::text)", r.Name+"-out")
		}
	}
	s.pay(s.A, "lost")
	s.chargeIn("payouts", "lost", "x-lost", time.Now())
	s.Heal()

	wait.Equal(t, "the items", "inbox k held effect_missing; payouts k done proven a-out; payouts lost held not_told x-lost", func() string {
		return strings.Join(pgtest.Column[string](s.A.DB, `SELECT concat_ws(' ', idemesh.label_of(key_parts), key_parts[3], state, reason, effect ->> 'id')
			FROM idemesh.compensations WHERE state <> 'dismissed' ORDER BY 1`), "; ")
	})
	equal(t, "what was undone", s.sent("k", "lost"), "a-out")
	for _, c := range s.about("k", forKey, undo) {
		equal(t, "the table of a call", c.Data.Table, "payouts")
	}
	wait.Equal(t, "the items that wait for a person", 2, func() int64 {
		summary, err := queue(s.A).Summary(t.Context())
		must(t, err)
		return summary.Held.Count
	})
}
