package protocol

import (
	"maps"
	"slices"
)

// Roster is the sorted names of a mesh's regions.
type Roster []string

// Majority is how many regions must grant a key.
func (r Roster) Majority() int { return len(r)/2 + 1 }

// cover is how many regions it takes to include one from every majority.
func (r Roster) cover() int { return len(r) - r.Majority() + 1 }

func (r Roster) count(regions []Standing) int {
	n := 0
	for _, name := range r {
		if slices.ContainsFunc(regions, func(s Standing) bool { return s.Region == name }) {
			n++
		}
	}
	return n
}

// Standing is the terms on which a region votes. It goes with every vote.
// Methods return a new value and leave the receiver as it was.
type Standing struct {
	Region string `json:"region"`
	// Voting is false while the region may lack a grant that it once gave.
	Voting bool `json:"voting"`
	// Rosters ends with the configured one. Earlier ones stay until the region
	// has copied what was granted under them, and until then its vote counts
	// only towards a majority of them all.
	Rosters []Roster `json:"rosters"`
	// Incarnations holds the highest number heard from each region, this one
	// included. A region takes a higher one whenever it may have lost grants.
	Incarnations map[string]int64 `json:"incarnations"`
}

// Roster returns the configured roster, or nil before there is one.
func (s Standing) Roster() Roster {
	if len(s.Rosters) == 0 {
		return nil
	}
	return s.Rosters[len(s.Rosters)-1]
}

// Incarnation returns the region's own number.
func (s Standing) Incarnation() int64 { return s.Incarnations[s.Region] }

// UpToDate reports whether the region has nothing left to copy.
func (s Standing) UpToDate() bool { return s.Voting && len(s.Rosters) == 1 }

// Agrees reports whether both have the same configured roster. Only then can
// one copy from the other, which could otherwise grant a key that the copy then lacks.
func (s Standing) Agrees(other Standing) bool { return slices.Equal(s.Roster(), other.Roster()) }

// Configure makes roster the configured one.
func (s Standing) Configure(roster Roster) Standing {
	s.Rosters = slices.DeleteFunc(slices.Clone(s.Rosters), func(r Roster) bool { return !s.Voting || slices.Equal(r, roster) })
	s.Rosters = append(s.Rosters, roster)
	return s
}

// Forget is the first step of a region that is new or may have lost grants.
// incarnation must be above every one that it has had.
func (s Standing) Forget(roster Roster, incarnation int64) Standing {
	s.Voting = false
	return s.Configure(roster).Witness(s.Region, incarnation)
}

// Witness records a region's incarnation. A donor does so before its grants are
// copied. So each of its grants is either in the copy, or comes with a vote
// that voids whatever the copier had voted before.
func (s Standing) Witness(region string, incarnation int64) Standing {
	known := map[string]int64{}
	maps.Copy(known, s.Incarnations)
	known[region] = max(known[region], incarnation)
	s.Incarnations = known
	return s
}

// EndCopy ends a copy. donors are the peers whose grants were merged, as they
// stood once they had witnessed this incarnation. It reports false, and changes
// nothing, if a grant that has won or can still win may have been missed.
func (s Standing) EndCopy(donors []Standing) (Standing, bool) {
	heard, voters, rosters := s.sources(donors)
	for _, roster := range rosters {
		// When all have answered there is no more to be had. This is how a mesh starts.
		if roster.count(voters) < roster.cover() && roster.count(heard) < len(roster) {
			return s, false
		}
	}
	for _, donor := range donors {
		for region, incarnation := range donor.Incarnations {
			if region != s.Region {
				s = s.Witness(region, incarnation)
			}
		}
	}
	s.Voting, s.Rosters = true, []Roster{s.Roster()}
	return s, true
}

// sources returns the regions that a copy can rely on, those of them that have
// lost nothing, and every roster under which they may hold grants.
func (s Standing) sources(donors []Standing) (heard, voters []Standing, rosters []Roster) {
	rosters = slices.Clone(s.Rosters)
	for _, donor := range current(append([]Standing{s}, donors...)) {
		if !s.Agrees(donor) {
			continue
		}
		heard = append(heard, donor)
		if donor.Voting {
			voters = append(voters, donor)
			rosters = append(rosters, donor.Rosters...)
		}
	}
	if !slices.ContainsFunc(heard, func(h Standing) bool { return h.Region == s.Region }) {
		return nil, nil, rosters // A donor knows a later incarnation of this region.
	}
	return heard, voters, rosters
}

// current leaves out each region that another knows to have lost its grants since.
func current(regions []Standing) []Standing {
	return slices.DeleteFunc(slices.Clone(regions), func(s Standing) bool {
		return slices.ContainsFunc(regions, func(other Standing) bool { return other.Incarnations[s.Region] > s.Incarnation() })
	})
}
