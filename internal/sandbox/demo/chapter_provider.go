package demo

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/demo/payments"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func (s *stage) addProvider(ctx context.Context) error {
	for _, site := range s.sites {
		// A handler that only looks lost now does no harm, so the story need not wait long for one.
		site.Config.Lease = 3 * time.Second
		site.Config.Compensation.Provider = config.Provider{
			URL: site.app.url + "/effects", Secret: site.app.webhookSecret, SettleAfter: 3 * time.Second, ReconcileEvery: 10 * time.Second,
		}
		if err := errors.Join(site.Stop(), site.Start(ctx)); err != nil {
			return err
		}
	}
	return s.mesh.CatchUp(ctx)
}

func (s *stage) settleCrash(ctx context.Context) error {
	const key = "order-crashed"
	if err := s.addProvider(ctx); err != nil {
		return err
	}
	s.say("The agents get compensation.provider: an endpoint that lists the charges of a key.")
	s.mesh.Isolate(s.eu.Region)
	_, failure := pay(ctx, s.us.app.url+"/payments", key, payments.CrashHeader)
	charges, err := s.us.query(ctx, "SELECT id FROM charges WHERE key = $1", key)
	if failure == nil || len(charges) != 1 {
		return errors.Join(fmt.Errorf("the request did not crash after one charge, and made %q", charges), err)
	}
	lost := charges[0]
	s.say("%s is cut off. A client pays %s in %s, whose handler makes charge %s and crashes.", s.eu.Name, key, s.us.Name, lost)
	retry, err := s.eu.pay(ctx, key)
	if err := errors.Join(err, s.mesh.Heal()); err != nil {
		return err
	}
	s.say("The retry in %s makes charge %s. The link heals, but no row names %s.", s.eu.Name, retry.ID, lost)
	err = wait.Until(ctx, func() error {
		return s.expect(ctx, []string{s.us.Name + " dismissed lease_expired provider", fmt.Sprintf("%s done proven %s %s", s.us.Name, lost, retry.ID)},
			"SELECT concat_ws(' ', state, reason, decided_by, effect->>'id', standing->>'id') FROM idemesh.compensations WHERE key->>'key' = $1", key)
	})
	if err != nil {
		return err
	}
	err = errors.Join(s.expectAnswer(ctx, key, retry), s.expect(ctx, []string{s.us.Name + " " + lost}, "SELECT id FROM charges WHERE key = $1 AND refunded = cents", key))
	if err == nil {
		s.say("The crashed run is in doubt, so %s asks the provider, which lists both charges.", s.us.Name)
		s.say("%s is refunded, and %s stands. Nobody had to look it up.", lost, retry.ID)
	}
	return err
}
