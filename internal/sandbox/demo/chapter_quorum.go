package demo

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/demo/payments"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func configureQuorum(cfg *config.Config) {
	// A busy laptop must not make a region look silent.
	cfg.Quorum.Timeout = 30 * time.Second
	cfg.Gateway.Routes = append(cfg.Gateway.Routes, config.Route{
		Match: "POST /quorum/charges", Scope: payments.QuorumScope, Mode: config.ModeEnforce, ShareAnswers: true, Consistency: config.ConsistencyQuorum, RequireKey: true,
	})
}

// attempt is what one side of a race got.
type attempt struct {
	receipt
	err error
}

// race sends one key to two regions at the same moment, while they are cut apart.
func (s *stage) race(ctx context.Context, path, key string) (us, eu attempt, err error) {
	s.mesh.Isolate(s.eu.Region)
	s.say("%s is cut off. A client sends %s to POST %s there and in %s at once.", s.eu.Name, key, path, s.us.Name)
	var requests sync.WaitGroup
	requests.Go(func() { us.receipt, us.err = pay(ctx, s.us.GatewayURL()+path, key) })
	requests.Go(func() { eu.receipt, eu.err = pay(ctx, s.eu.GatewayURL()+path, key) })
	requests.Wait()
	if err := errors.Join(us.err, s.mesh.Heal()); err != nil {
		return us, eu, err
	}
	return us, eu, s.mesh.Converge(ctx)
}

func (s *stage) raceLocally(ctx context.Context) error {
	const key = "order-raced"
	us, eu, err := s.race(ctx, "/charges", key)
	if err := errors.Join(err, eu.err); err != nil {
		return err
	}
	if err := s.expectCharges(ctx, key, us.receipt, eu.receipt); err != nil {
		return err
	}
	s.say("With consistency local each runs it: charges %s and %s.", us.ID, eu.ID)
	const refunded = "SELECT id FROM charges WHERE key = $1 AND refunded = cents"
	err = wait.Until(ctx, func() error {
		if s.expect(ctx, []string{s.us.Name + " " + us.ID}, refunded, key) == nil {
			return nil
		}
		return s.expect(ctx, []string{s.eu.Name + " " + eu.ID}, refunded, key)
	})
	if err == nil {
		s.say("The link heals, and a compensation refunds one of them.")
	}
	return err
}

func (s *stage) raceWithQuorum(ctx context.Context) error {
	const key, path = "order-voted", "/quorum/charges"
	if err := s.awaitVoters(ctx); err != nil {
		return err
	}
	us, eu, err := s.race(ctx, path, key)
	if err != nil {
		return err
	}
	if eu.err == nil || !strings.Contains(eu.err.Error(), "no-majority") {
		return errors.Join(fmt.Errorf("%s did not refuse for want of a majority", s.eu.Name), eu.err)
	}
	s.say("With consistency quorum, %s gets the vote of %s and makes charge %s.", s.us.Name, s.ap.Name, us.ID)
	s.say("%s has no majority, and answers 503 with Retry-After.", s.eu.Name)
	retry, err := pay(ctx, s.eu.GatewayURL()+path, key)
	if err != nil {
		return err
	}
	err = errors.Join(s.expectCharges(ctx, key, us.receipt), s.expectCharges(ctx, key, retry),
		s.expect(ctx, nil, "SELECT id FROM idemesh.compensations WHERE key->>'key' = $1", key))
	if err == nil {
		s.say("The link heals, and the retry there gets %s. One charge, and nothing to undo.", retry.ID)
	}
	return err
}

func (s *stage) awaitVoters(ctx context.Context) error {
	return wait.Until(ctx, func() error {
		for _, site := range s.sites {
			if status, err := admin.Get[agent.Status](ctx, site.Config, agent.StatusPath); err != nil || !status.Quorum.Voting {
				return errors.Join(fmt.Errorf("%s does not vote", site.Name), err)
			}
		}
		return nil
	})
}
