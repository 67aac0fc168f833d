package demo

import (
	"context"
	"errors"
	"fmt"

	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func (s *stage) refund(ctx context.Context) error {
	s.say("Once it has heard from every region, the agent of %s sends the application a signed webhook.", s.us.Name)
	err := wait.Until(ctx, func() error {
		return s.expect(ctx, []string{s.us.Name + " done"}, "SELECT state FROM idemesh.compensations WHERE key->>'key' = $1", paidTwice)
	})
	if err != nil {
		return err
	}
	err = errors.Join(
		s.expect(ctx, []string{s.us.Name + " repeated"}, "SELECT CASE WHEN calls > 1 THEN 'repeated' ELSE 'once' END FROM webhooks"),
		s.expect(ctx, []string{fmt.Sprintf("%s %s %d", s.us.Name, s.first.ID, s.first.Cents)}, "SELECT id || ' ' || refunded FROM charges WHERE refunded > 0"))
	if err != nil {
		return err
	}
	s.say("The application refunds %s, but its answer is lost, so the agent sends the webhook again.", s.first.ID)
	s.say("The id is the same, and the application does nothing more. Two charges, one refund.")
	return nil
}
