package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/demo/payments"
)

// putPaymentsToVote changes one setting, as an operator would. The applications keep running.
func (s *stage) putPaymentsToVote(ctx context.Context) error {
	for _, site := range s.sites {
		routes := site.Config.Gateway.Routes
		routes[slices.IndexFunc(routes, func(r config.Route) bool { return r.Scope == payments.Scope })].Consistency = config.ConsistencyQuorum
		if err := errors.Join(site.Stop(), site.Start(ctx)); err != nil {
			return err
		}
	}
	return s.awaitVoters(ctx)
}

func (s *stage) preventRace(ctx context.Context) error {
	const key = "order-hedged"
	if err := s.putPaymentsToVote(ctx); err != nil {
		return err
	}
	s.say("POST /payments gets consistency quorum, and the agents restart. The application is not touched.")
	s.mesh.CutFeeds()
	s.say("Replication stalls, and a client sends %s to all three regions at once.", key)
	attempts := make([]attempt, len(s.sites))
	var requests sync.WaitGroup
	for i, site := range s.sites {
		requests.Go(func() { attempts[i].receipt, attempts[i].err = pay(ctx, site.GatewayURL()+"/payments", key) })
	}
	requests.Wait()
	// A duplicate that comes while the first is running gets the application's own 409.
	paid := slices.IndexFunc(attempts, func(a attempt) bool { return a.err == nil })
	if paid < 0 {
		return fmt.Errorf("no region took the payment: %w", attempts[0].err)
	}
	first := attempts[paid].receipt
	s.say("The vote gives the key to %s. The others forward it there, where one table sees all three.", first.Region)
	for _, site := range s.sites {
		retry, err := pay(ctx, site.GatewayURL()+"/payments", key)
		if err == nil {
			err = s.expectCharges(ctx, key, retry)
		}
		if err != nil {
			return err
		}
	}
	err := errors.Join(s.mesh.Heal(), s.mesh.Converge(ctx), s.expectCharges(ctx, key, first), s.expectAnswer(ctx, key, first),
		s.expect(ctx, nil, "SELECT id FROM idemesh.compensations WHERE key->>'key' = $1", key))
	if err == nil {
		s.say("A retry in any region gets %s. One charge, and nothing to undo.", first.ID)
	}
	return err
}
