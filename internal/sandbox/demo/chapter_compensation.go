package demo

import (
	"context"
	"fmt"
)

func (s *stage) findCompensation(ctx context.Context) error {
	want := fmt.Sprintf("%s duplicate plain %s %s", s.us.Name, s.first.ID, s.second.ID)
	err := s.expect(ctx, []string{want}, `
		SELECT concat_ws(' ', kind, reason, loser #>> '{row,response,charge_id}', winner #>> '{row,response,charge_id}')
		FROM idemesh.compensations WHERE state IN ('queued', 'done') OR key->>'key' = $1`, paidTwice)
	if err != nil {
		return err
	}
	s.say("%s made the charge that lost, so its idemesh.compensations has one row:", s.us.Name)
	s.say("a duplicate of %s; undo %s, keep %s. The other regions owe nothing.", paidTwice, s.first.ID, s.second.ID)
	return nil
}
