package quorum

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/singleflight"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop/batch"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
)

// ErrNoMajority means that too few regions granted a key, and that none is
// known to hold it.
var ErrNoMajority = errors.New("no majority of regions granted the key")

// HeldError means that another execution holds the key.
type HeldError struct{ protocol.Grant }

func (e *HeldError) Error() string { return "the key is held by an execution in " + e.Region }

// Bidder gets keys granted to executions in this process. It is safe for concurrent use.
type Bidder struct {
	options Options
	roster  protocol.Roster
	voters  *voters
	tenures *batch.Queue[digest, *Tenure]
	flights singleflight.Group

	bids     *prometheus.CounterVec
	splits   prometheus.Counter
	duration prometheus.Histogram
}

// NewBidder returns a bidder, which must be closed.
func NewBidder(options Options) *Bidder {
	b := &Bidder{
		options: options,
		roster:  options.roster(),
		voters:  newVoters(options),
		bids: register(options.Registerer, prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "idemesh_quorum_bids_total",
			Help: "Bids for a key on a quorum route, by outcome.",
		}, []string{"outcome"})),
		splits: register(options.Registerer, prometheus.NewCounter(prometheus.CounterOpts{
			Name: "idemesh_quorum_splits_total",
			Help: "Rounds of voting that were given back because no bid was seen to win.",
		})),
		duration: register(options.Registerer, prometheus.NewHistogram(prometheus.HistogramOpts{
			Name:    "idemesh_quorum_bid_duration_seconds",
			Help:    "Time from a bid's start to its outcome.",
			Buckets: prometheus.ExponentialBuckets(0.002, 2, 12),
		})),
	}
	b.tenures = &batch.Queue[digest, *Tenure]{Do: b.readTenures, Timeout: bulkTimeout, MaxDelay: queryDelay, MaxRunning: 2}
	for _, outcome := range []string{"granted", "lost", "no_majority"} {
		b.bids.WithLabelValues(outcome)
	}
	return b
}

// Close abandons the calls that are still on their way.
func (b *Bidder) Close() { b.voters.close() }

// Hold is a key that a majority has granted. Nothing may run before [Hold.Start] has committed.
type Hold struct {
	voters *voters
	bid    entry
	// granted lists the regions that were heard to grant the current round.
	granted []string
}

// Acquire gets key granted for ttl, or fails with a [*HeldError] or
// [ErrNoMajority]. It cannot be cancelled, since a bid that is left halfway
// blocks the key for a while, but it starts no round after the timeout.
func (b *Bidder) Acquire(key keytable.Key, ttl time.Duration) (*Hold, error) {
	var hold *Hold
	// Requests in one process share a bid, so that they do not split the vote.
	_, err, _ := b.flights.Do(string(key), func() (_ any, err error) {
		timer := prometheus.NewTimer(b.duration)
		hold, err = b.contend(key, ttl)
		timer.ObserveDuration()
		switch {
		case err == nil:
			b.bids.WithLabelValues("granted").Inc()
			return nil, &HeldError{hold.bid.Grant} // For those who share the bid.
		case errors.Is(err, ErrNoMajority):
			b.bids.WithLabelValues("no_majority").Inc()
		default:
			b.bids.WithLabelValues("lost").Inc()
		}
		return nil, err
	})
	if hold != nil {
		return hold, nil
	}
	return nil, err
}

func (b *Bidder) contend(key keytable.Key, ttl time.Duration) (*Hold, error) {
	start := time.Now()
	hold := &Hold{voters: b.voters, bid: entry{Key: digestOf(key), Text: key, Grant: protocol.Grant{
		Execution: newExecution(start),
		Region:    b.options.Region,
		Expires:   start.Add(ttl).UnixMicro(),
	}}}
	var earlier protocol.Grants
	for {
		hold.bid.Round++
		began := time.Now()
		round := protocol.Round{Roster: b.roster, Bid: hold.bid.Grant, Earlier: earlier}
		var absent error
		hold.granted, absent = b.poll(hold.bid, &round)
		took := time.Since(began)

		outcome, holder := round.Outcome()
		// A first split is always tried again: the holder may only show the second time.
		retry := outcome == protocol.Split && (hold.bid.Round == 1 || time.Since(start) < b.options.Timeout)
		switch {
		case outcome == protocol.Granted:
			return hold, nil
		case outcome == protocol.Lost:
			b.withdraw(hold)
			return nil, &HeldError{holder}
		case !retry:
			b.withdraw(hold)
			return nil, errors.Join(ErrNoMajority, absent)
		}
		b.splits.Inc()
		// A give-back that is lost does no harm: the next round supersedes this one.
		_ = b.voters.free(hold.bid.givenBack(), hold.granted, mergeGrant)
		if !round.Oldest() {
			// Long enough for the oldest bid's next round to arrive first.
			pause := min(took, time.Second) + time.Duration(hold.bid.Round)*2*time.Millisecond
			time.Sleep(pause + rand.N(pause))
		}
		earlier = round.Rivals()
	}
}

// poll asks every region at once and collects votes until the round can be judged.
func (b *Bidder) poll(bid entry, round *protocol.Round) (granted []string, absent error) {
	began := time.Now()
	ballots, err := b.voters.ask(question{bid, began.UnixMicro()})
	if err != nil {
		return nil, err
	}
	var stopWaiting <-chan time.Time
	for range b.roster {
		select {
		case <-stopWaiting:
			return granted, absent
		case got := <-ballots:
			if got.err != nil {
				absent = errors.Join(absent, got.err)
				continue
			}
			round.Votes = append(round.Votes, got.vote)
			if got.vote.Granted {
				granted = append(granted, got.region)
			}
		}
		if round.Decided() {
			break
		}
		if stopWaiting == nil && round.Contested() {
			stopWaiting = time.After(time.Since(began) + 50*time.Millisecond)
		}
	}
	return granted, absent
}

// withdraw ends a bid that did not win.
func (b *Bidder) withdraw(hold *Hold) {
	if err := hold.end(); err != nil {
		b.options.Logger.Debug("a withdrawn bid is not yet freed everywhere", "error", err)
	}
}

// Release frees the key. Call it only if the handler surely did not run. After
// an error the key may stay held, which is safe.
func (h *Hold) Release() error {
	// Regions that were too slow to be counted have probably granted it too.
	others := slices.DeleteFunc(slices.Clone(h.voters.options.Peers), func(region string) bool { return slices.Contains(h.granted, region) })
	h.voters.start(func(context.Context) { _ = h.voters.free(h.bid.ended(), others, mergeGrant) })
	return h.end()
}

// end frees the execution wherever it was seen granted. The region's own agent
// tells every other peer, however long that takes.
func (h *Hold) end() error {
	regions := h.granted
	if own := h.voters.options.Region; !slices.Contains(regions, own) {
		regions = append(slices.Clip(regions), own)
	}
	return h.voters.free(h.bid.ended(), regions, announceGrant)
}
