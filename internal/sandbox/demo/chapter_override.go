package demo

import (
	"context"
	"fmt"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/mesh/failover"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func (s *stage) drainRegion(ctx context.Context) error {
	const key = "order-drained"
	drain := failover.SetRequest{From: s.us.Name, To: s.eu.Name, Reason: "database upgrade", Author: "demo"}
	s.say("In %s an operator runs: idemesh failover set --from %s --to %s --reason %q", s.ap.Name, drain.From, drain.To, drain.Reason)
	if _, err := admin.Post[failover.Outcome](ctx, s.ap.Config, failover.Path, drain); err != nil {
		return err
	}
	if err := s.awaitOverrides(ctx, 1); err != nil {
		return err
	}
	paid, err := s.us.payAtGateway(ctx, key, s.eu)
	if err != nil {
		return err
	}
	if err := s.expectCharges(ctx, key, paid); err != nil {
		return err
	}
	s.say("All three regions take it. A client pays %s in %s, and %s makes charge %s.", key, s.us.Name, paid.Region, paid.ID)

	if err := s.mesh.CatchUp(ctx); err != nil {
		return err
	}
	if _, err := admin.Post[failover.Outcome](ctx, s.ap.Config, failover.Path+"/clear", failover.ClearRequest{From: drain.From, Author: drain.Author}); err != nil {
		return err
	}
	if err := s.awaitOverrides(ctx, 0); err != nil {
		return err
	}
	retry, err := s.us.payAtGateway(ctx, key, s.us)
	if err != nil {
		return err
	}
	s.say("The override is cleared. %s serves again, and answers a retry with %s.", s.us.Name, retry.ID)
	return s.expectCharges(ctx, key, retry)
}

func (s *stage) awaitOverrides(ctx context.Context, count int) error {
	var want []string
	for _, site := range s.sites {
		want = append(want, fmt.Sprint(site.Name, " ", count))
	}
	return wait.Until(ctx, func() error { return s.expect(ctx, want, "SELECT count(*)::text FROM idemesh.overrides") })
}
