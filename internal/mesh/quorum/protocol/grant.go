// Package protocol decides who may run a key on a quorum route. It does no I/O
// and reads no clock.
//
// Two executions cannot both hold a key, because any two majorities share a
// region and a region grants a key to one execution at a time ([Grants]). The
// rest keeps that true when a region loses its grants or the set of regions
// changes ([Standing]), and when it frees a bid whose process has gone ([Record]).
package protocol

import (
	"math"
	"slices"
)

// lastRound, freed, gives up every round that an execution has had or will have.
const lastRound = math.MaxInt32

// firstRenewal is above every round that a bid can need in order to win.
const firstRenewal = 1 << 20

// Grant is the latest that one region knows of one execution's bid for a key.
type Grant struct {
	// Execution is unique, and sorts by age. Region is where it would run.
	Execution string `json:"execution"`
	Region    string `json:"region"`
	// Round counts the execution's tries. It has given up all earlier ones.
	Round int32 `json:"round"`
	// Freed grants are kept, so that a late request cannot revive them.
	Freed bool `json:"freed,omitempty"`
	// Expires is when the key does, in microseconds since 1970.
	Expires int64 `json:"expires"`
}

// GivenBack returns the message that frees this round and leaves later ones alone.
func (g Grant) GivenBack() Grant {
	g.Freed = true
	return g
}

// Ended returns the message that frees the execution for good.
func (g Grant) Ended() Grant {
	g.Round, g.Freed = lastRound, true
	return g
}

// Renewed returns the bid with which an execution that has won asks again, to last until expires.
// Its round follows from age, in seconds, so requests that renew at once make the same bid.
// A renewal is never given back: the execution may be running.
func (g Grant) Renewed(age, expires int64) Grant {
	if round := int32(min(firstRenewal+max(age, 0), lastRound-1)); round > g.Round {
		g.Round, g.Freed, g.Expires = round, false, max(g.Expires, expires)
	}
	return g
}

// HasEnded reports whether the execution is freed for good.
func (g Grant) HasEnded() bool { return g.Round == lastRound }

func (g Grant) supersedes(old Grant) bool {
	return g.Round > old.Round || g.Round == old.Round && g.Freed && !old.Freed
}

// Grants is what one region holds for one key: at most one Grant for each
// execution. Several are live only after a copy from peers that disagreed.
type Grants []Grant

// Merge takes in a freed or copied grant. Order and repetition do not matter.
func (held Grants) Merge(g Grant) Grants {
	i := slices.IndexFunc(held, func(old Grant) bool { return old.Execution == g.Execution })
	switch {
	case i < 0:
		return append(slices.Clip(held), g)
	case g.supersedes(held[i]):
		held = slices.Clone(held)
		held[i] = g
	}
	return held
}

// live returns the grants that are neither freed nor expired at now.
func (held Grants) live(now int64) Grants {
	return slices.DeleteFunc(slices.Clone(held), func(g Grant) bool { return g.Freed || g.Expires <= now })
}

// Clock returns the time by which a voter judges expiry for a bidder. A row may outlive its grant, and
// then protects the key only where it has arrived. So a grant lasts until the voter has read its
// region's writes past its end. heard says how far that is, for each peer. A region has its own rows.
func (held Grants) Clock(now int64, bidder string, heard map[string]int64) int64 {
	for _, g := range held {
		if until, isPeer := heard[g.Region]; isPeer && !g.Freed && g.Region != bidder && g.Expires > until {
			now = min(now, g.Expires-1)
		}
	}
	return now
}

// Vote is a region's answer to a bid.
type Vote struct {
	Voter   Standing `json:"voter"`
	Granted bool     `json:"granted"`
	// Rivals are the live grants that stand in the way.
	Rivals Grants `json:"rivals,omitempty"`
}

// Ask answers a bid. The grants returned must be durable before the vote is sent.
func (held Grants) Ask(voter Standing, bid Grant, now int64) (Grants, Vote) {
	vote := Vote{Voter: voter}
	vote.Rivals = slices.DeleteFunc(held.live(now), func(g Grant) bool { return g.Execution == bid.Execution })
	if !voter.Voting || len(vote.Rivals) > 0 {
		return held, vote
	}
	held = held.Merge(bid)
	vote.Granted = slices.Contains(held.live(now), bid)
	return held, vote
}
