package demo

import "context"

func (s *stage) heal(ctx context.Context) error {
	if err := s.mesh.Heal(); err != nil {
		return err
	}
	s.say("The agents reconnect and merge what they missed.")
	if err := s.mesh.Converge(ctx); err != nil {
		return err
	}
	if err := s.expectAnswer(ctx, paidTwice, s.second); err != nil {
		return err
	}
	s.say("All three tables are equal. For %s they hold %s: the later charge,", paidTwice, s.second.ID)
	s.say("whose answer the client has.")
	return nil
}
