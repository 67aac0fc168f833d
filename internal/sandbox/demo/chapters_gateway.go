package demo

import (
	"context"
	"fmt"
	"slices"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/mesh/failover"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/regionstatus"
	"github.com/idemesh/idemesh/internal/request/forward"
)

// payAtGateway checks which region served the payment.
func (s *site) payAtGateway(ctx context.Context, key string, servedBy *site) receipt {
	paid := mustPay(ctx, s.GatewayURL()+"/payments", key)
	if got := paid.header.Get(forward.RegionHeader); got != servedBy.Name {
		fail("%s was served by %s, not %s", key, got, servedBy.Name)
	}
	return paid
}

func (s *stage) routeRetry(ctx context.Context) {
	const key = "order-routed"
	s.mesh.CutFeeds()
	s.say("Replication stalls everywhere, but HTTP works. Clients now come through the gateways.")
	s.eu.awaitStatus(ctx, "is still within the SLO", func(status regionstatus.Region) bool {
		return !slices.ContainsFunc(status.Peers, func(p replicate.PeerStatus) bool { return p.WithinSLO })
	})
	first := s.us.payAtGateway(ctx, key, s.us)
	s.say("Lag passes the SLO of %v. A client pays %s in %s, which makes charge %s.", s.eu.Config.LagSLO, key, s.us.Name, first.ID)
	retry := s.eu.payAtGateway(ctx, key, s.us)
	s.expectCharges(ctx, key, first)
	s.expectCharges(ctx, key, retry)
	s.say("It retries in %s, which asks its peers and forwards it (%s).", s.eu.Name, retry.header.Get(forward.ReasonHeader))
	s.say("The answer is %s again, and the card is charged once.", retry.ID)
	must(s.mesh.Heal())
	must(s.mesh.Converge(ctx))
}

func (s *stage) drainRegion(ctx context.Context) {
	const key, countOverrides = "order-drained", "SELECT count(*)::text FROM idemesh.overrides"
	drain := failover.SetRequest{From: s.us.Name, To: s.eu.Name, Reason: "database upgrade", Author: "demo"}
	s.say("In %s an operator runs: idemesh failover set --from %s --to %s --reason %q", s.ap.Name, drain.From, drain.To, drain.Reason)
	_, err := admin.Post[failover.Outcome](ctx, s.ap.Config, failover.Path, drain)
	must(err)
	s.await(ctx, s.everywhere("1"), countOverrides)
	paid := s.us.payAtGateway(ctx, key, s.eu)
	s.expectCharges(ctx, key, paid)
	s.say("All three regions take it. A client pays %s in %s, and %s makes charge %s.", key, s.us.Name, paid.Region, paid.ID)

	must(s.mesh.CatchUp(ctx))
	_, err = admin.Post[failover.Outcome](ctx, s.ap.Config, failover.Path+"/clear", failover.ClearRequest{From: drain.From, Author: drain.Author})
	must(err)
	s.await(ctx, s.everywhere("0"), countOverrides)
	retry := s.us.payAtGateway(ctx, key, s.us)
	s.say("The override is cleared. %s serves again, and answers a retry with %s.", s.us.Name, retry.ID)
	s.expectCharges(ctx, key, retry)
}

func (s *site) enforcedURL() string { return s.GatewayURL() + "/charges" }

// curlToEnforced is a command that the audience can repeat, in any region.
func (s *site) curlToEnforced() string {
	return fmt.Sprintf(`curl -i %s -H 'Idempotency-Key: yours' -H 'Content-Type: application/json' -d '{"cents": 500}'`, s.enforcedURL())
}

func (s *stage) enforceKeys(ctx context.Context) {
	const key = "order-enforced"
	s.say("POST /charges has no idempotency code at all. The gateways keep its keys, in mode enforce.")
	first := mustPay(ctx, s.us.enforcedURL(), key)
	s.say("A client pays %s in %s, which makes charge %s.", key, s.us.Name, first.ID)
	must(s.mesh.CatchUp(ctx))
	for _, site := range s.sites {
		retry := mustPay(ctx, site.enforcedURL(), key)
		if retry.ID != first.ID || retry.header.Get("Idempotent-Replayed") != "true" {
			fail("the retry in %s was not replayed, and got %s", site.Name, retry.ID)
		}
	}
	s.expectCharges(ctx, key, first)
	s.say("It retries in all three. Each gateway replays %s, and no application hears of it.", first.ID)
	s.say("While the demo runs, try this twice, and then with another amount:")
	s.say("%s", s.us.curlToEnforced())
}
