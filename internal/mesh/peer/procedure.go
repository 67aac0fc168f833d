package peer

import (
	"context"
	"sync"
)

// Procedure is a job that any region does with its own State: for a peer that calls, or for a process of its own.
type Procedure[State, Request, Answer any] struct {
	Name string
	Do   func(State, context.Context, Request) (Answer, error)
}

// Serve lets peers call the procedure.
func (p Procedure[State, Request, Answer]) Serve(n *Node, own State) {
	Handle(n, p.Name, func(ctx context.Context, _ string, request Request) (Answer, error) { return p.Do(own, ctx, request) })
}

// Ask has a region do the job. The node's own region does it in this process, so it needs no agent.
func (p Procedure[State, Request, Answer]) Ask(ctx context.Context, n *Node, own State, region string, request Request) (Answer, error) {
	if region == n.region {
		return p.Do(own, ctx, request)
	}
	return Call[Answer](ctx, n, region, p.Name, request)
}

// Each calls do for all regions at once, and waits for them.
func Each(regions []string, do func(i int, region string)) {
	var calls sync.WaitGroup
	for i, region := range regions {
		calls.Go(func() { do(i, region) })
	}
	calls.Wait()
}
