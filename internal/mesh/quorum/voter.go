package quorum

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
)

const (
	beatEvery = time.Second
	// bulkTimeout bounds one page of grants, and the queries of the agent's loop.
	bulkTimeout = 30 * time.Second
)

// Voter answers peers' bids and keeps the region fit to vote.
type Voter struct {
	options Options
	roster  protocol.Roster
	book    book
	voting  prometheus.Gauge
	copies  *prometheus.CounterVec
	freed   prometheus.Counter
	started time.Time
}

// NewVoter adds the voter's calls to the node. The region votes once [Voter.Run]
// has found that it may.
func NewVoter(options Options) *Voter {
	metrics := promauto.With(options.Registerer)
	v := &Voter{
		options: options,
		roster:  options.roster(),
		book:    book{pool: options.Pool},
		voting: metrics.NewGauge(prometheus.GaugeOpts{
			Name: "idemesh_quorum_voting",
			Help: "1 if this region votes on quorum routes, 0 while it may lack grants or cannot reach its database.",
		}),
		copies: metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "idemesh_quorum_copies_total",
			Help: "Times that this region found it had to copy its peers' grants, by cause.",
		}, []string{"cause"}),
		freed: metrics.NewCounter(prometheus.CounterOpts{
			Name: "idemesh_quorum_freed_total",
			Help: "Bids of this region that never ran, and that the agent freed because their process had not.",
		}),
		started: cmp.Or(options.Started, time.Now()),
	}
	for _, c := range []cause{causeNew, causeReplaced, causeRewound, causeRegions} {
		v.copies.WithLabelValues(string(c))
	}
	queue := v.book.queue(options.Timeout)
	peer.Handle(options.Node, callAsk, func(ctx context.Context, _ string, asked questions) (answers, error) {
		bids := []change{{castVote, asked.question}}
		for _, q := range asked.More {
			bids = append(bids, change{castVote, q})
		}
		votes, err := queue.SubmitAll(ctx, bids)
		if err != nil {
			return answers{}, err
		}
		return answers{votes[0], votes[1:]}, nil
	})
	peer.Handle(options.Node, callFree, func(ctx context.Context, _ string, freed []entry) (none struct{}, err error) {
		// A backlog must not stand in line before the bids.
		if len(freed) <= maxChanges {
			_, err = queue.SubmitAll(ctx, changesOf(mergeGrant, freed))
		} else {
			err = v.book.merge(ctx, mergeGrant, freed...)
		}
		return none, err
	})
	peer.Handle(options.Node, callGreet, v.book.witness)
	peer.Handle(options.Node, callList, func(ctx context.Context, _ string, after entry) (page, error) {
		return v.book.list(ctx, after)
	})
	return v
}

// Run works until ctx ends. It changes nothing while leading is false, so that
// two agents of one region with different configurations do not take turns.
func (v *Voter) Run(ctx context.Context, leading func() bool) error {
	lastSuccess := time.Now()
	loop.Loop{What: "keep up the quorum's grants", Logger: v.options.Logger}.Run(ctx, loop.Every(beatEvery, func(ctx context.Context) error {
		ready, err := v.step(ctx, leading())
		if err == nil {
			lastSuccess = time.Now()
		} else if time.Since(lastSuccess) > v.options.Timeout {
			return err // No sooner: regions start in any order.
		}
		if !ready {
			return loop.ErrNotYet
		}
		return nil
	}))
	return nil
}

func (v *Voter) step(ctx context.Context, leading bool) (upToDate bool, err error) {
	if leading {
		err = v.upkeep(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	own, readErr := v.book.seat(ctx)
	if own.shown().Voting && readErr == nil {
		v.voting.Set(1)
	} else {
		v.voting.Set(0)
	}
	return own.shown().UpToDate(), cmp.Or(err, readErr)
}

func (v *Voter) upkeep(ctx context.Context) error {
	own, met, err := v.review(ctx)
	if err != nil {
		return err
	}
	if !own.standing.UpToDate() {
		err = v.copyGrants(ctx, own, met)
	}
	return errors.Join(err, v.freeUnused(ctx), v.tidy(ctx, met.standings))
}

// freeUnused frees the region's bids that were left without a run: by a restart of
// Postgres or of this agent, or by another process. Taking a bid whose process
// is only slow is safe. It cannot start then, and its request bids again.
func (v *Voter) freeUnused(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	before := time.Now().Add(-2 * v.options.Timeout)
	if before.Before(v.started) {
		before = v.started
	}
	unused, err := v.book.abandon(ctx, before)
	if err == nil {
		err = v.book.merge(ctx, announceGrant, unused...)
	}
	if err != nil {
		return fmt.Errorf("free the bids that never ran: %w", err)
	}
	if len(unused) > 0 {
		v.freed.Add(float64(len(unused)))
		v.options.Logger.Info("freed quorum bids that never ran", "count", len(unused))
	}
	return nil
}

// tidy passes freed grants on to the peers that are there, and purges expired
// ones. What does not fit between two beats is left for the next time.
func (v *Voter) tidy(ctx context.Context, peers []protocol.Standing) error {
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	deadline := time.Now().Add(beatEvery)
	drain := func(next func() (more bool, err error)) error {
		for {
			if more, err := next(); err != nil || !more || time.Now().After(deadline) {
				return err
			}
		}
	}
	errs := make([]error, len(peers))
	var sending sync.WaitGroup
	for i, p := range peers {
		sending.Go(func() { errs[i] = drain(func() (bool, error) { return v.sendFreed(ctx, p.Region) }) })
	}
	sending.Wait()
	if err := drain(func() (bool, error) { return v.book.purge(ctx) }); err != nil {
		errs = append(errs, fmt.Errorf("purge expired grants: %w", err))
	}
	return errors.Join(errs...)
}

func (v *Voter) sendFreed(ctx context.Context, region string) (more bool, err error) {
	freed, err := v.book.unsent(ctx, region)
	if err != nil || len(freed) == 0 {
		return false, err
	}
	for i := range freed {
		freed[i].Text = "" // A page of long keys would be too large for one call.
	}
	if _, err := peer.Call[struct{}](ctx, v.options.Node, region, callFree, freed); err != nil {
		return false, err
	}
	return len(freed) == pageSize, v.book.markSent(ctx, region, freed)
}
