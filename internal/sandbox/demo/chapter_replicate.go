package demo

import (
	"context"
	"errors"
	"fmt"
)

func (s *stage) replicateKey(ctx context.Context) error {
	const key = "order-1"
	paid, err := s.us.pay(ctx, key)
	if err != nil {
		return err
	}
	s.say("A client pays %s in %s, which makes charge %s.", key, s.us.Name, paid.ID)
	if err := s.mesh.CatchUp(ctx); err != nil {
		return err
	}
	retry, err := s.eu.pay(ctx, key)
	if err != nil {
		return err
	}
	if retry.Charge != paid.Charge {
		return fmt.Errorf("the retry was answered with %s", retry.ID)
	}
	if err := errors.Join(s.expectAnswer(ctx, key, paid), s.expectCharges(ctx, key, paid)); err != nil {
		return err
	}
	s.say("It retries in %s, which has the key by now and replays %s. One charge.", s.eu.Name, retry.ID)
	return nil
}
