package demo

import (
	"context"
	"fmt"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/demo/payments"
)

func configureEnforcement(cfg *config.Config) {
	cfg.Gateway.Routes = append(cfg.Gateway.Routes, config.Route{Match: "POST /charges", Scope: payments.ChargeScope, Mode: config.ModeEnforce, ShareAnswers: true, RequireKey: true})
}

func (s *site) enforcedURL() string { return s.GatewayURL() + "/charges" }

// curlToEnforced is a command that the audience can repeat, in any region.
func (s *site) curlToEnforced() string {
	return fmt.Sprintf(`curl -i %s -H 'Idempotency-Key: yours' -H 'Content-Type: application/json' -d '{"cents": 500}'`, s.enforcedURL())
}

func (s *stage) enforceKeys(ctx context.Context) error {
	const key = "order-enforced"
	s.say("POST /charges has no idempotency code at all. The gateways keep its keys, in mode enforce.")
	first, err := pay(ctx, s.us.enforcedURL(), key)
	if err != nil {
		return err
	}
	s.say("A client pays %s in %s, which makes charge %s.", key, s.us.Name, first.ID)
	if err := s.mesh.CatchUp(ctx); err != nil {
		return err
	}
	for _, site := range s.sites {
		retry, err := pay(ctx, site.enforcedURL(), key)
		if err != nil {
			return err
		}
		if retry.ID != first.ID || retry.header.Get("Idempotent-Replayed") != "true" {
			return fmt.Errorf("the retry in %s was not replayed, and got %s", site.Name, retry.ID)
		}
	}
	if err := s.expectCharges(ctx, key, first); err != nil {
		return err
	}
	s.say("It retries in all three. Each gateway replays %s, and no application hears of it.", first.ID)
	s.say("While the demo runs, try this twice, and then with another amount:")
	s.say("%s", s.us.curlToEnforced())
	return nil
}
