package protocol

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func (b bounds) String() string {
	text := fmt.Sprintf("%s, %d bidders, %d rounds, %d restores", strings.Join(b.rosters, " to "), b.bidders, b.rounds, b.restores)
	if b.founding {
		text += ", from the first start"
	}
	if b.freeing {
		text += ", with freeing"
	}
	return text
}

func expectNoDoubleRun(t *testing.T, all ...bounds) {
	for _, b := range all {
		t.Run(b.String(), func(t *testing.T) {
			found := search(b, realRules())
			if found.doubleRun != nil {
				t.Fatalf("two bidders run after %q", found.doubleRun)
			}
			if !found.ranLast {
				t.Error("no bidder can run once the faults are over")
			}
			if found.ranAfterFreeing != b.freeing {
				t.Error("no bidder can run a key that a region has freed")
			}
			t.Logf("%d states", found.states)
		})
	}
}

func TestSearchFindsNoDoubleRun(t *testing.T) {
	expectNoDoubleRun(t,
		bounds{rosters: []string{"ABC"}, bidders: 2, rounds: 3},
		bounds{rosters: []string{"ABC"}, bidders: 2, rounds: 1, founding: true},
		bounds{rosters: []string{"ABC"}, bidders: 2, rounds: 1, restores: 2},
		bounds{rosters: []string{"ABC"}, bidders: 3, rounds: 1, restores: 1},
		bounds{rosters: []string{"AB", "ABC"}, bidders: 2, rounds: 1},
		bounds{rosters: []string{"ABC", "AB"}, bidders: 2, rounds: 1, restores: 1},
		bounds{rosters: []string{"ABC", "AB", "A"}, bidders: 3, rounds: 1},
		bounds{rosters: []string{"ABC"}, bidders: 2, rounds: 2, freeing: true},
		bounds{rosters: []string{"ABC"}, bidders: 2, rounds: 1, restores: 1, freeing: true},
	)
}

func TestSearchFindsTheDoubleRunOfABrokenRule(t *testing.T) {
	steady := bounds{rosters: []string{"ABC"}, bidders: 2, rounds: 2}
	restore := bounds{rosters: []string{"ABC"}, bidders: 2, rounds: 1, restores: 1}
	removal := bounds{rosters: []string{"ABC", "AB", "A"}, bidders: 2, rounds: 1}
	freeing := bounds{rosters: []string{"ABC"}, bidders: 2, rounds: 1, restores: 1, freeing: true}
	endCopyAtOnce := func(r *rules) {
		r.endCopy = func(s Standing, _ []Standing) (Standing, bool) {
			s.Voting, s.Rosters = true, []Roster{s.Roster()}
			return s, true
		}
	}
	for _, test := range []struct {
		name   string
		bounds bounds
		damage func(*rules)
	}{
		{"the majority is lowered by one", steady, func(r *rules) {
			r.won = func(votes []Vote) bool { return len(votes) > 0 && len(votes) >= votes[0].Voter.Roster().Majority()-1 }
		}},
		{"a late give-back frees a later round", steady, func(r *rules) {
			r.merge = func(held Grants, g Grant) Grants { return held.Merge(g.Ended()) }
		}},
		{"a restored region votes without a copy", restore, endCopyAtOnce},
		{"a restored region's old votes still count", restore, func(r *rules) {
			r.witness = func(s Standing, _ string, _ int64) Standing { return s }
		}},
		{"a region frees a bid that was open before it lost its database", freeing, func(r *rules) {
			r.fate = func(s Standing, record Record) Fate { return s.Fate(Record{record.Step, s.Incarnation()}) }
		}},
		{"a region frees a bid of which it has no record", freeing, func(r *rules) {
			r.fate = func(s Standing, record Record) Fate {
				if record.Step == "" {
					return NotStarted
				}
				return s.Fate(record)
			}
		}},
		{"a freed bid can still claim", freeing, func(r *rules) {
			r.mayStart = func(s Standing, record Record) bool { return s.MayStart(Record{Open, record.Incarnation}) }
		}},
		{"a bid that a restore has opened again can claim", freeing, func(r *rules) {
			r.mayStart = func(s Standing, record Record) bool { return s.MayStart(Record{record.Step, s.Incarnation()}) }
		}},
		{"a removed region's grants are not handed on", removal, endCopyAtOnce},
		{"a donor goes on voting under the old regions", removal, func(r *rules) {
			r.won = func(votes []Vote) bool {
				votes = slices.Clone(votes)
				for i := range votes {
					votes[i].Voter.Rosters = votes[i].Voter.Rosters[:1]
				}
				return Won(votes)
			}
		}},
	} {
		t.Run(test.name, func(t *testing.T) {
			broken := realRules()
			test.damage(&broken)
			if found := search(test.bounds, broken); found.doubleRun == nil {
				t.Errorf("no double run in %d states", found.states)
			}
		})
	}
}
