package protocol

import (
	"cmp"
	"slices"
)

// Won reports whether the votes for one round of one bid let it run. Safety
// rests on this alone; the rest of the file decides only what a loser does next.
func Won(votes []Vote) bool {
	var voters []Standing
	for _, vote := range votes {
		if vote.Granted {
			voters = append(voters, vote.Voter)
		}
	}
	counted := current(voters)
	for _, voter := range voters {
		for _, roster := range voter.Rosters {
			if roster.count(counted) < roster.Majority() {
				return false
			}
		}
	}
	return len(counted) > 0
}

// Outcome is what a round has come to.
type Outcome int

const (
	// Short means too few votes, and no rival to blame.
	Short Outcome = iota
	// Split means that rivals are in the way and none is known to have won.
	// The bidder gives the round back and tries again.
	Split
	// Lost means that a rival holds the key.
	Lost
	// Granted means that the bidder may run.
	Granted
)

// Round is one try of one bid.
type Round struct {
	Roster Roster
	Bid    Grant
	// Votes holds at most one vote from each region.
	Votes []Vote
	// Earlier holds the rivals that the round before met.
	Earlier Grants
}

// Decided reports whether further votes are not worth waiting for.
func (r Round) Decided() bool {
	rivals := r.Rivals()
	return Won(r.Votes) || len(rivals) > 0 && r.support(rivals[0]) >= r.Roster.Majority()
}

// Contested reports whether a majority has answered, a rival's own region among
// them. Asking again then decides the round without the regions that are silent.
func (r Round) Contested() bool {
	return len(r.Votes) >= r.Roster.Majority() && slices.ContainsFunc(r.Rivals(), func(rival Grant) bool {
		return slices.ContainsFunc(r.Votes, func(vote Vote) bool { return vote.Voter.Region == rival.Region })
	})
}

// Outcome judges a round that is decided or will get no more votes. With Lost
// it returns the holder.
func (r Round) Outcome() (Outcome, Grant) {
	if Won(r.Votes) {
		return Granted, r.Bid
	}
	rivals := r.Rivals()
	for _, rival := range rivals {
		// A rival that had not won would have given its round back by now.
		if r.support(rival) >= r.Roster.Majority() || slices.Contains(r.Earlier, rival) {
			return Lost, rival
		}
	}
	if len(rivals) > 0 {
		return Split, Grant{}
	}
	return Short, Grant{}
}

// Oldest reports whether the bid is older than its rivals. After a split it
// tries again first, so that the next round does not split too.
func (r Round) Oldest() bool {
	return !slices.ContainsFunc(r.Rivals(), func(rival Grant) bool { return rival.Execution < r.Bid.Execution })
}

// Rivals returns the grants that the votes name, the best supported first.
func (r Round) Rivals() Grants {
	var rivals Grants
	for _, vote := range r.Votes {
		for _, rival := range vote.Rivals {
			rivals = rivals.Merge(rival)
		}
	}
	slices.SortFunc(rivals, func(a, b Grant) int {
		return cmp.Or(r.support(b)-r.support(a), cmp.Compare(a.Execution, b.Execution))
	})
	return rivals
}

func (r Round) support(rival Grant) int {
	n := 0
	for _, vote := range r.Votes {
		if slices.Contains(vote.Rivals, rival) {
			n++
		}
	}
	return n
}
