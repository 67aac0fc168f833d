package protocol

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// The model that the search explores. Regions are the letters A to D.
//
// A message, once sent, can be delivered at any later time, any number of times
// or never, so the network needs no state: a bidder in round 2 has sent the
// requests of rounds 1 and 2 and given back round 1. A bidder may act at any
// time on any subset of the votes cast for its round, the rest being lost or
// late. A bidder that crashes takes no more steps. A region that crashes keeps
// what it committed and loses the progress of its copy.
const (
	maxRegions = 4
	maxBidders = 3
	never      = 1 // An expiry after the model's only instant, 0.
)

// bounds limit one search.
type bounds struct {
	bidders  int
	rounds   int32
	restores uint8
	// rosters are configured one after the other, such as "ABC", "AB".
	rosters []string
	// founding starts with regions that have never voted.
	founding bool
	// freeing gives each bidder a home, A for the first and so on, which records
	// its bid and may free it at any time, as if its process had crashed.
	freeing bool
}

// rules are the decisions that a test may break, to show that the search notices.
type rules struct {
	won      func([]Vote) bool
	merge    func(Grants, Grant) Grants
	witness  func(Standing, string, int64) Standing
	endCopy  func(Standing, []Standing) (Standing, bool)
	fate     func(Standing, Record) Fate
	mayStart func(Standing, Record) bool
}

func realRules() rules {
	return rules{Won, Grants.Merge, Standing.Witness, Standing.EndCopy, Standing.Fate, Standing.MayStart}
}

// id stands for a value in a catalogue, so that a world is small and comparable.
// The zero id is the zero value.
type id uint16

type catalogue[T any] struct {
	values []T
	ids    map[string]id
}

func newCatalogue[T any]() *catalogue[T] {
	c := &catalogue[T]{ids: map[string]id{}}
	c.id(*new(T))
	return c
}

func (c *catalogue[T]) id(value T) id {
	text := fmt.Sprint(value)
	known, ok := c.ids[text]
	if !ok {
		known = id(len(c.values))
		c.ids[text], c.values = known, append(c.values, value)
	}
	return known
}

// remember makes a pure function cheap to repeat.
func remember[In comparable, Out any](f func(In) Out) func(In) Out {
	known := map[In]Out{}
	return func(in In) Out {
		out, ok := known[in]
		if !ok {
			out = f(in)
			known[in] = out
		}
		return out
	}
}

type phase uint8

const (
	bidding phase = iota
	running
	// ended is a bidder that gave up, or won and was released without running.
	ended
)

type bidder struct {
	phase phase
	round uint8
	// votes holds the standing of each region that granted this round.
	votes [maxRegions]id
}

type region struct {
	standing, grants id
	// donors holds the standing of each region whose grants have been copied.
	donors [maxRegions]id
}

type world struct {
	regions  [maxRegions]region
	bidders  [maxBidders]bidder
	homes    [maxBidders]home
	roster   uint8
	restores uint8
}

type model struct {
	bounds
	rules     rules
	standings *catalogue[Standing]
	grants    *catalogue[Grants]

	won       func([maxRegions]id) bool
	ask       func(delivery) answer
	free      func(delivery) id
	copy      func([2]id) id
	witness   func([2]id) id
	endCopy   func(region) id
	configure func(change) id
}

// delivery is a bidder's message arriving at a region.
type delivery struct {
	standing, grants, bidder id
	round                    int32
}

type answer struct {
	grants  id
	granted bool
}

// change configures a roster. Without a standing, the region starts blank.
type change struct{ standing, region, roster, incarnation id }

func name(region int) string { return string(rune('A' + region)) }

func (m *model) rosterAt(step int) Roster { return strings.Split(m.rosters[step], "") }

func (d delivery) bid() Grant {
	return Grant{Execution: fmt.Sprint(d.bidder), Round: d.round, Expires: never}
}

func newModel(b bounds, r rules) *model {
	m := &model{bounds: b, rules: r, standings: newCatalogue[Standing](), grants: newCatalogue[Grants]()}
	m.won = remember(func(voters [maxRegions]id) bool {
		subsets := [][]Vote{nil}
		for _, voter := range m.present(voters) {
			for _, votes := range subsets {
				subsets = append(subsets, append(slices.Clip(votes), Vote{Voter: voter, Granted: true}))
			}
		}
		return slices.ContainsFunc(subsets, r.won)
	})
	m.ask = remember(func(d delivery) answer {
		held, vote := m.grants.values[d.grants].Ask(m.standings.values[d.standing], d.bid(), 0)
		return answer{m.grantsID(held), vote.Granted}
	})
	m.free = remember(func(d delivery) id { return m.grantsID(r.merge(m.grants.values[d.grants], d.bid().GivenBack())) })
	m.copy = remember(func(toFrom [2]id) id {
		held := m.grants.values[toFrom[0]]
		for _, g := range m.grants.values[toFrom[1]] {
			held = r.merge(held, g)
		}
		return m.grantsID(held)
	})
	m.witness = remember(func(donorCopier [2]id) id {
		copier := m.standings.values[donorCopier[1]]
		return m.standingID(r.witness(m.standings.values[donorCopier[0]], copier.Region, copier.Incarnation()))
	})
	m.endCopy = remember(func(copier region) id {
		copied, _ := r.endCopy(m.standings.values[copier.standing], m.present(copier.donors))
		return m.standingID(copied)
	})
	m.configure = remember(func(c change) id {
		if c.standing == 0 {
			return m.standingID(Standing{Region: name(int(c.region))}.Forget(m.rosterAt(int(c.roster)), int64(c.incarnation)))
		}
		return m.standingID(m.standings.values[c.standing].Configure(m.rosterAt(int(c.roster))))
	})
	return m
}

// Incarnations start at 0, which is no different from not having heard of one.
func (m *model) standingID(s Standing) id {
	s.Incarnations = maps.Clone(s.Incarnations)
	maps.DeleteFunc(s.Incarnations, func(_ string, incarnation int64) bool { return incarnation == 0 })
	return m.standings.id(s)
}

func (m *model) grantsID(held Grants) id {
	return m.grants.id(slices.SortedFunc(slices.Values(held), func(a, b Grant) int { return strings.Compare(a.Execution, b.Execution) }))
}

func (m *model) present(standings [maxRegions]id) []Standing {
	var present []Standing
	for _, standing := range standings {
		if standing != 0 {
			present = append(present, m.standings.values[standing])
		}
	}
	return present
}

func (m *model) start() world {
	var w world
	roster := m.rosterAt(0)
	for i, own := range roster {
		w.regions[i].standing = m.standingID(Standing{Region: own, Voting: !m.founding, Rosters: []Roster{roster}})
	}
	for i := range m.bidders {
		w.bidders[i].round = 1
	}
	return w
}
