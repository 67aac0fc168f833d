package quorum

import (
	"context"
	"errors"
	"fmt"

	"github.com/idemesh/idemesh/internal/loop/batch"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
)

// voters reaches every region for a bidder: its own through the database, so
// that its vote does not depend on its agent, and the others through theirs.
type voters struct {
	options Options
	own     *batch.Queue[change, protocol.Vote]
	peers   map[string]*remote
	// life outlasts each bid. A vote that comes too late to count is still one
	// more copy of the grant, and cancelling a call would close its connection.
	life  context.Context
	close context.CancelFunc
}

type ballot struct {
	region string
	vote   protocol.Vote
	err    error
}

func newVoters(options Options) *voters {
	v := &voters{options: options, own: book{pool: options.Pool}.queue(options.Timeout), peers: map[string]*remote{}}
	v.life, v.close = context.WithCancel(context.Background())
	for _, region := range options.Peers {
		v.peers[region] = newRemote(v.life, region, options)
	}
	return v
}

// start runs call in the background, for no longer than the timeout.
func (v *voters) start(call func(context.Context)) {
	go func() {
		ctx, cancel := context.WithTimeout(v.life, v.options.Timeout)
		defer cancel()
		call(ctx)
	}()
}

var errUnverified = errors.New("this region's database has restarted, and its agent has yet to check it")

// ask returns a channel that gets one ballot for each region within the timeout.
// No peer hears of a bid before its record is durable here. So the region can
// find every bid that it must free, and knows that it has lost one that only peers have.
func (v *voters) ask(q question) (<-chan ballot, error) {
	ballots := make(chan ballot, len(v.options.Peers)+1)
	cast := func(region string, vote protocol.Vote, err error) {
		if err == nil && !vote.Voter.Voting {
			err = fmt.Errorf("%s does not vote until it has its peers' grants", region)
		}
		ballots <- ballot{region, vote, err}
	}
	if q.Round == 1 {
		vote, err := v.open(q)
		if err != nil {
			return nil, err
		}
		cast(v.options.Region, vote, nil)
	} else {
		v.start(func(ctx context.Context) {
			vote, err := v.own.Submit(ctx, change{castVote, q})
			cast(v.options.Region, vote, err)
		})
	}
	for _, region := range v.options.Peers {
		v.start(func(ctx context.Context) {
			vote, err := v.peers[region].asks.Submit(ctx, q)
			if err != nil && ctx.Err() != nil {
				err = fmt.Errorf("no vote from %s: %w", region, err)
			}
			cast(region, vote, err)
		})
	}
	return ballots, nil
}

// open records a bid, and returns this region's vote on it.
func (v *voters) open(q question) (protocol.Vote, error) {
	ctx, cancel := context.WithTimeout(v.life, v.options.Timeout)
	defer cancel()
	vote, err := v.own.Submit(ctx, change{openBid, q})
	if err == nil && vote.Voter.Region == "" {
		err = errUnverified
	}
	return vote, err
}

// free sends a freed grant to regions and waits for them all. here is what this region does with it.
func (v *voters) free(freed entry, regions []string, here action) error {
	ctx, cancel := context.WithTimeout(v.life, v.options.Timeout)
	defer cancel()
	errs := make([]error, len(regions))
	peer.Each(regions, func(i int, region string) {
		if region == v.options.Region {
			_, errs[i] = v.own.Submit(ctx, change{here, question{entry: freed}})
		} else {
			_, errs[i] = v.peers[region].frees.Submit(ctx, freed)
		}
	})
	return errors.Join(errs...)
}
