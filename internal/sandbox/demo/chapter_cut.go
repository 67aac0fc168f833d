package demo

import "context"

// paidTwice is the key of the order that the cut, heal and compensation chapters follow.
const paidTwice = "order-2"

func (s *stage) chargeTwice(ctx context.Context) (err error) {
	s.mesh.Isolate(s.eu.Region)
	s.say("%s loses its links to the other regions.", s.eu.Name)
	if s.first, err = s.us.pay(ctx, paidTwice); err != nil {
		return err
	}
	s.say("A client pays %s in %s, which makes charge %s. The answer is lost.", paidTwice, s.us.Name, s.first.ID)
	if s.second, err = s.eu.pay(ctx, paidTwice); err != nil {
		return err
	}
	if err := s.expectCharges(ctx, paidTwice, s.first, s.second); err != nil {
		return err
	}
	s.say("It retries in %s, which has not heard of the key and makes charge %s.", s.eu.Name, s.second.ID)
	return nil
}
