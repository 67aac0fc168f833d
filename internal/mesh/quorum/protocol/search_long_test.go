//go:build long

package protocol

import "testing"

func TestSearchFindsNoDoubleRunLong(t *testing.T) {
	expectNoDoubleRun(t,
		bounds{rosters: []string{"ABC"}, bidders: 3, rounds: 2},
		bounds{rosters: []string{"ABC"}, bidders: 2, rounds: 2, restores: 2},
		bounds{rosters: []string{"ABC", "AB", "A"}, bidders: 2, rounds: 2},
		bounds{rosters: []string{"ABC", "ABCD"}, bidders: 2, rounds: 1},
		bounds{rosters: []string{"ABCD", "ABC"}, bidders: 2, rounds: 1},
		bounds{rosters: []string{"ABC"}, bidders: 2, rounds: 1, restores: 2, freeing: true},
		bounds{rosters: []string{"ABC"}, bidders: 2, rounds: 2, restores: 1, freeing: true},
	)
}
