package demo

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/regionstatus"
	"github.com/idemesh/idemesh/internal/sandbox/demo/payments"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const owedSQL = "SELECT id FROM idemesh.compensations WHERE key->>'key' = $1"

// attempt is what one side of a race got.
type attempt struct {
	receipt
	err error
}

// race sends one key to the gateways of several regions at the same moment.
func race(ctx context.Context, path, key string, sites ...*site) []attempt {
	attempts := make([]attempt, len(sites))
	var requests sync.WaitGroup
	for i, site := range sites {
		requests.Go(func() { attempts[i].receipt, attempts[i].err = pay(ctx, site.GatewayURL()+path, key) })
	}
	requests.Wait()
	return attempts
}

// raceAcrossCut races two regions while they are cut apart. The one that is not cut off must take the payment.
func (s *stage) raceAcrossCut(ctx context.Context, path, key string) (us receipt, eu attempt) {
	s.mesh.Isolate(s.eu.Region)
	s.say("%s is cut off. A client sends %s to POST %s there and in %s at once.", s.eu.Name, key, path, s.us.Name)
	attempts := race(ctx, path, key, s.us, s.eu)
	must(attempts[0].err)
	must(s.mesh.Heal())
	must(s.mesh.Converge(ctx))
	return attempts[0].receipt, attempts[1]
}

func (s *stage) awaitVoters(ctx context.Context) {
	for _, site := range s.sites {
		site.awaitStatus(ctx, "does not vote", func(status regionstatus.Region) bool { return status.Quorum.Voting })
	}
}

func (s *stage) preventRace(ctx context.Context) {
	const key = "order-hedged"
	for _, site := range s.sites {
		routes := site.Config.Gateway.Routes
		routes[slices.IndexFunc(routes, func(r config.Route) bool { return r.Scope == payments.Scope })].Consistency = config.ConsistencyQuorum
		must(errors.Join(site.Stop(), site.Start(ctx)))
	}
	s.awaitVoters(ctx)
	s.say("POST /payments gets consistency quorum, and the agents restart. The application is not touched.")

	s.mesh.CutFeeds()
	s.say("Replication stalls, and a client sends %s to all three regions at once.", key)
	attempts := race(ctx, "/payments", key, s.sites...)
	// A duplicate that comes while the first is running gets the application's own 409.
	paid := slices.IndexFunc(attempts, func(a attempt) bool { return a.err == nil })
	if paid < 0 {
		fail("no region took the payment: %w", attempts[0].err)
	}
	first := attempts[paid].receipt
	s.say("The vote gives the key to %s. The others forward it there, where one table sees all three.", first.Region)
	for _, site := range s.sites {
		s.expectCharges(ctx, key, mustPay(ctx, site.GatewayURL()+"/payments", key))
	}

	must(s.mesh.Heal())
	must(s.mesh.Converge(ctx))
	s.expectCharges(ctx, key, first)
	s.expectAnswer(ctx, key, first)
	s.expect(ctx, nil, owedSQL, key)
	s.say("A retry in any region gets %s. One charge, and nothing to undo.", first.ID)
}

func (s *stage) raceLocally(ctx context.Context) {
	const key = "order-raced"
	us, eu := s.raceAcrossCut(ctx, "/charges", key)
	must(eu.err)
	s.expectCharges(ctx, key, us, eu.receipt)
	s.say("With consistency local each runs it: charges %s and %s.", us.ID, eu.ID)
	must(wait.Until(ctx, func() error {
		if s.check(ctx, []string{s.us.Name + " " + us.ID}, refundedSQL, key) == nil {
			return nil
		}
		return s.check(ctx, []string{s.eu.Name + " " + eu.ID}, refundedSQL, key)
	}))
	s.say("The link heals, and a compensation refunds one of them.")
}

func (s *stage) raceWithQuorum(ctx context.Context) {
	const key, path = "order-voted", "/quorum/charges"
	s.awaitVoters(ctx)
	us, eu := s.raceAcrossCut(ctx, path, key)
	if eu.err == nil || !strings.Contains(eu.err.Error(), "no-majority") {
		fail("%s did not refuse for want of a majority: its error is %v", s.eu.Name, eu.err)
	}
	s.say("With consistency quorum, %s gets the vote of %s and makes charge %s.", s.us.Name, s.ap.Name, us.ID)
	s.say("%s has no majority, and answers 503 with Retry-After.", s.eu.Name)
	retry := mustPay(ctx, s.eu.GatewayURL()+path, key)
	s.expectCharges(ctx, key, us)
	s.expectCharges(ctx, key, retry)
	s.expect(ctx, nil, owedSQL, key)
	s.say("The link heals, and the retry there gets %s. One charge, and nothing to undo.", retry.ID)
}
