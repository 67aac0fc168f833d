package quorum

import (
	"context"
	"fmt"
	"time"

	"github.com/idemesh/idemesh/internal/loop/batch"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
)

const (
	// maxCalls bounds the connections that one silent peer can tie up, for each kind of call.
	maxCalls = 256
	// callDelay is the most that a question waits for the call before it.
	callDelay = 10 * time.Millisecond
)

// remote is one peer as a bidder reaches it. Concurrent questions share a call, and so do freed grants.
type remote struct {
	region string
	node   *peer.Node
	life   context.Context
	asks   *batch.Queue[question, protocol.Vote]
	frees  *batch.Queue[entry, struct{}]
}

func newRemote(life context.Context, region string, options Options) *remote {
	r := &remote{region: region, node: options.Node, life: life}
	r.asks = &batch.Queue[question, protocol.Vote]{Do: r.ask, Timeout: options.Timeout, MaxDelay: callDelay, MaxRunning: maxCalls}
	r.frees = &batch.Queue[entry, struct{}]{Do: r.free, Timeout: options.Timeout, MaxDelay: callDelay, MaxRunning: maxCalls}
	return r
}

func (r *remote) ask(ctx context.Context, all []question) ([]protocol.Vote, error) {
	got, err := call[answers](ctx, r, callAsk, questions{all[0], all[1:]})
	if err != nil {
		return nil, err
	}
	if len(got.More) != len(all)-1 {
		return nil, fmt.Errorf("%s has answered %d of %d questions: upgrade its agent", r.region, len(got.More)+1, len(all))
	}
	return append([]protocol.Vote{got.Vote}, got.More...), nil
}

func (r *remote) free(ctx context.Context, freed []entry) ([]struct{}, error) {
	_, err := call[struct{}](ctx, r, callFree, freed)
	return make([]struct{}, len(freed)), err
}

// call also ends when the bidder is closed.
func call[Answer, Request any](ctx context.Context, r *remote, name string, request Request) (Answer, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.life, cancel)()
	return peer.Call[Answer](ctx, r.node, r.region, name, request)
}
