package demo

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/sandbox/demo/payments"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func configureGateway(site *site, cfg *config.Config) {
	// A busy laptop must not make a region look dead.
	cfg.Routing.LookupTimeout = 10 * time.Second
	cfg.Gateway.Upstream, cfg.Gateway.Tenant.Single = site.app.url, true
	cfg.Gateway.Columns = map[string]string{"tenant_id": payments.Tenant}
	cfg.Gateway.Routes = append(cfg.Gateway.Routes, config.Route{Match: "POST /payments", Scope: payments.Scope, Mode: config.ModeRoute})
}

// payAtGateway checks which region served the payment.
func (s *site) payAtGateway(ctx context.Context, key string, servedBy *site) (receipt, error) {
	paid, err := pay(ctx, s.GatewayURL()+"/payments", key)
	if got := paid.header.Get(forward.RegionHeader); err == nil && got != servedBy.Name {
		err = fmt.Errorf("%s was served by %s, not %s", key, got, servedBy.Name)
	}
	return paid, err
}

func (s *stage) routeRetry(ctx context.Context) error {
	const key = "order-routed"
	s.mesh.CutFeeds()
	s.say("Replication stalls everywhere, but HTTP works. Clients now come through the gateways.")
	err := wait.Until(ctx, func() error {
		status, err := admin.Get[agent.Status](ctx, s.eu.Config, agent.StatusPath)
		if err == nil && slices.ContainsFunc(status.Peers, func(p replicate.PeerStatus) bool { return p.WithinSLO }) {
			err = fmt.Errorf("%s is still within the SLO", s.eu.Name)
		}
		return err
	})
	if err != nil {
		return err
	}
	first, err := s.us.payAtGateway(ctx, key, s.us)
	if err != nil {
		return err
	}
	s.say("Lag passes the SLO of %v. A client pays %s in %s, which makes charge %s.", s.eu.Config.LagSLO, key, s.us.Name, first.ID)
	retry, err := s.eu.payAtGateway(ctx, key, s.us)
	if err != nil {
		return err
	}
	for _, paid := range []receipt{first, retry} {
		if err := s.expectCharges(ctx, key, paid); err != nil {
			return err
		}
	}
	s.say("It retries in %s, which asks its peers and forwards it (%s).", s.eu.Name, retry.header.Get(forward.ReasonHeader))
	s.say("The answer is %s again, and the card is charged once.", retry.ID)
	if err := s.mesh.Heal(); err != nil {
		return err
	}
	return s.mesh.Converge(ctx)
}
