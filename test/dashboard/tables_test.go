package dashboard

import (
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestTheSameKeyInTwoTablesIsToldApart(t *testing.T) {
	m := meshtest.New(t, withOperators(meshtest.Options{Regions: 2}))
	for _, r := range m.Regions {
		payouts := r.Config.Table
		payouts.Name = "payout_keys"
		r.Config.Table, r.Config.Tables = keytable.Mapping{}, map[string]keytable.Mapping{"default": r.Config.Table, "payouts": payouts}
	}
	m.Start()
	m.CutFeeds()
	for _, r := range m.Regions {
		charge(r, "order-1", "ch_"+r.Name, 500)
		r.DB.Exec(pgtest.Owner, `INSERT INTO payout_keys (tenant_id, scope, key, request_hash, state, status_code, response, completed_at)
			VALUES ('acme', 'payment.capture', 'order-1', $1, 'completed', 201, jsonb_build_object('charge_id', $1::text), now())`, "po_"+r.Name)
	}
	m.Heal()
	m.Converge()

	b := signIn(t, m.A)
	b.goTo("#/compensations")
	b.seeCount("a.row", 2)
	b.shoot("tables")
	b.choose("[name=table]", "payouts")
	b.see(".aside", "1 in all")
	b.click("#dismiss-all")
	b.see("dialog", "Dismiss 1 compensation?", "table payouts")
	b.click("dialog [type=button]")
	b.click("a.row")
	b.click("#time-line")
	b.see("#answer", "Charged twice", "po_a", "po_b")
	b.see(".title", "payouts")

	b.search("der-1", 2)
	b.goTo("#/keys?text=der-1&table=default")
	b.see(".aside", "1 found")
	b.click("a.row")
	b.see("#answer", "Charged twice", "ch_a", "ch_b")
	b.goTo("#/keys?text=payouts")
	b.see("main", "No key that was looked at")
}
