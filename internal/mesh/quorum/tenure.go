package quorum

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
)

// freshFor is how long a vote also serves the duplicates of the request that won it. No person releases a key that fast.
const freshFor = time.Second

// Tenure is a grant under which this region has called its application, and lost nothing since.
type Tenure struct {
	bidder *Bidder
	grant  entry
}

// Tenure returns this region's newest tenure of key, or nil. A person may
// have released it unheard, so call [Tenure.Renew] unless it is fresh.
func (b *Bidder) Tenure(ctx context.Context, key keytable.Key) (*Tenure, error) {
	return b.tenures.Submit(ctx, digestOf(key))
}

func (b *Bidder) readTenures(ctx context.Context, keys []digest) ([]*Tenure, error) {
	own, found, err := book{pool: b.options.Pool}.read(ctx, `WHERE key = ANY($1) ORDER BY key, execution`, keys)
	if err != nil {
		return nil, err
	}
	newest := map[digest]*Tenure{}
	for _, s := range found {
		if !s.HasEnded() && s.Expires > own.now && own.shown().Fate(s.Record) == protocol.Serving {
			newest[s.Key] = &Tenure{b, s.entry}
		}
	}
	tenures := make([]*Tenure, len(keys))
	for i, key := range keys {
		tenures[i] = newest[key]
	}
	return tenures, nil
}

// Fresh reports whether the vote has only just been won.
func (t *Tenure) Fresh() bool { return time.Since(startOf(t.grant.Execution)).Abs() < freshFor }

// Renew asks a majority whether the region still holds the key, and makes the grant last
// for ttl from now: the application may be about to run it. The error is [ErrNoMajority].
func (t *Tenure) Renew(ttl time.Duration) (held bool, err error) {
	b, bid, start := t.bidder, t.grant, startOf(t.grant.Execution)
	age := time.Since(start).Truncate(time.Second) + time.Second
	bid.Grant = bid.Renewed(int64(age/time.Second), start.Add(age).Add(ttl).UnixMicro())
	round := protocol.Round{Roster: b.roster, Bid: bid.Grant}
	granted, absent := b.poll(bid, &round)
	switch {
	case !protocol.Won(round.Votes) && len(round.Votes) < b.roster.Majority():
		return false, errors.Join(ErrNoMajority, absent)
	case !protocol.Won(round.Votes):
		return false, nil
	case !slices.Contains(granted, b.options.Region):
		// The region must not take its grant for expired while its peers hold it.
		b.voters.start(func(ctx context.Context) { _, _ = b.voters.own.Submit(ctx, change{mergeGrant, question{entry: bid}}) })
	}
	return true, nil
}
